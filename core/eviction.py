"""An eviction: the monitor's decision to forget what has been idle longest, because memory is running out."""

from typing import NamedTuple


class Eviction(NamedTuple):
    """How much to forget. It depends on the machine and not on the events, so it is journalled like a tick."""

    streams: int
    """The number of streams."""
    names: dict[str, int]
    """By stream, the number of its accounts or competitors."""
