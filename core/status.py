"""The status of a match or a race. Only one that is final is rated."""

FINAL, SCHEDULED, IN_PLAY, VOID = range(4)
STATUS_NAMES = ("final", "scheduled", "in-play", "void")
