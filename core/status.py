"""The status of a match or a race. Only one that is final is rated."""

FINAL, SCHEDULED, IN_PLAY, VOID, UNSCORED = range(5)
"""The last is for a match that has neither a score nor a status. It is a fixture, but never takes a result back."""
STATUS_NAMES = ("final", "scheduled", "in-play", "void", "scheduled")
