"""Applies a tick to a shard's streams, and decides which of them reports a silence.

When the whole source is silent, its busiest stream says so, once. One stream's silence is measured only while the
source has events for others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from shiftwatch.core.detectors.interface import FeedStatus
from shiftwatch.core.detectors.timing.pauses import MIN_SILENCE
from shiftwatch.core.detectors.timing.watermark import Watermark
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import HOUR, NO_TIME
from shiftwatch.monitor.alerts.record_builder import DetectorOutput
from shiftwatch.monitor.engine.stream import Stream

_MIN_STREAM_AGE = HOUR
"""A stream that stops sooner than this, while others go on, has simply ended. Most hashtags do."""


@dataclass
class SourceStatus:
    """What a shard knows of its whole source. Times are by the ticks' clock."""

    heard: int = NO_TIME
    """When the source last had an event."""
    last_silent: int = NO_TIME
    """The last tick at which the source was silent."""
    reporter: str | None = None
    """The stream that has reported the present silence."""

    def tick(
        self, tick: Tick, source: Watermark, streams: Mapping[str, Stream], promote_largest: Callable[[], None]
    ) -> list[DetectorOutput] | None:
        """Returns the streams' output, or None if the tick changed nothing.

        `source` is the watermark of all the shard's events. `promote_largest` adds a small stream to `streams`.
        """
        moved = {name for name, stream in streams.items() if stream.watermark.tick(tick)}
        if not (source.tick(tick) or moved):
            return None
        # The clock may have been set back.
        self.heard = min(self.heard, tick.time)
        self.last_silent = min(self.last_silent, tick.time)
        if (heard := max(source.liveness.heard, tick.others_heard)) > self.heard:
            self.heard, returned, self.reporter = heard, self.reporter, None
            moved |= {returned} if returned else set()
        others_silent = tick.others_heard <= tick.time - MIN_SILENCE // 2
        silence = source.silence(NO_TIME, tick.time) if others_silent else None
        self.last_silent = tick.time if silence else self.last_silent
        reporter = None
        if silence and tick.speaks and not self.reporter:
            if not streams:
                promote_largest()
            reporter = self.reporter = max(streams, key=lambda name: self._rank(streams[name]), default=None)
        output: list[DetectorOutput] = []
        for name, stream in streams.items():
            if name == reporter:
                output += stream.tick(FeedStatus(tick.time - source.liveness.offset, self.heard, True, silence, True))
            elif name in moved:
                output += stream.tick(self._status(tick, stream.watermark, source, silence is not None))
        return output

    def _status(self, tick: Tick, own: Watermark, source: Watermark, source_silent: bool) -> FeedStatus:
        silent = source_silent or own.silence(NO_TIME, tick.time) is not None
        reports = silent and not source_silent and own.age >= _MIN_STREAM_AGE
        time = tick.time - (own if own.liveness.live else source).liveness.offset
        return FeedStatus(time, self.heard, silent, own.silence(self.last_silent, self.heard) if reports else None)

    def _rank(self, stream: Stream) -> tuple[bool, int]:
        """Prefers a stream that was running until the source stopped, and then a large one."""
        return stream.watermark.liveness.heard + MIN_SILENCE > self.heard, stream.events
