"""The form detector: a league's live ratings, and alerts when a team or home advantage turns.

It belongs to the signal `model`, which turns its alerts on and off.
"""
