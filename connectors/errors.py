"""Failures that a user can act on. The message says what was wrong, where, and what to do."""


class InputError(ValueError):
    """Bad usage or unusable input: exit status 2."""


class RunError(RuntimeError):
    """A failure while running: exit status 1."""
