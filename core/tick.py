"""The tick: a live source's report that it is connected and has no backlog."""

from typing import NamedTuple

from shiftwatch.core.units import NO_TIME


class Tick(NamedTuple):
    """A report that every event which reached the source by `time` has been read. Times are by the wall clock.

    A tick is journalled like an event, so a replay reads no clock.
    """

    time: int
    since: int
    """The time of the source's previous tick. It equals `time` if the source has not been watched in between."""
    others_heard: int = NO_TIME
    """When the source last had an event for another shard, such as another Kafka partition."""
    speaks: bool = True
    """Whether this shard is the one that reports a silence of the whole source."""
