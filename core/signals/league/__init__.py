"""The form detector: a league's live ratings, and alerts about turns, which are shifts in a team or home advantage.

It belongs to the signal `model`, which switches its alerts on and off.
"""
