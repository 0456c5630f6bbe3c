"""Errors that a user can act on. Each message says what was wrong, where, and what to do."""

import shlex


class InputError(ValueError):
    """Bad usage or unusable input: exit status 2."""


class RunError(RuntimeError):
    """A failure while running: exit status 1."""


def shell_option(name: str, value: str) -> str:
    """Formats an option and its value, quoted so that they can be pasted from a message into a shell."""
    return f"{name} {shlex.quote(value)}"
