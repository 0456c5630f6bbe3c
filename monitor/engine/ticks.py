"""Applies a tick to the streams that need it, and decides which of them reports a silence.

When the whole source is silent, its busiest stream says so, once. One stream's silence is measured only while the
source has events for others. An idle stream skips the ticks that could make it say nothing, and gets the last of them
before it is next used.
"""

from collections.abc import Callable
from dataclasses import dataclass

from shiftwatch.core.episodes.interface import FeedStatus
from shiftwatch.core.stream.timing.pauses import MIN_SILENCE
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.engine.active_streams import ActiveStreams, PackedStream
from shiftwatch.monitor.engine.outline import TickSchedule
from shiftwatch.monitor.engine.stream import MIN_SILENT_STREAM_AGE, Stream
from shiftwatch.monitor.records.record_builder import DetectorOutput


@dataclass
class SourceStatus:
    """What a shard knows of its whole source. Times are by the ticks' clock."""

    heard: int = NO_TIME
    """When the source last had an event."""
    last_silent: int = NO_TIME
    """The last tick at which the source was silent."""
    reporter: str | None = None
    """The stream that has reported the present silence."""
    ticked: int = NO_TIME
    """The time of the last tick that changed anything."""
    since: int = NO_TIME
    """The start of that tick."""
    watched_from: int = NO_TIME
    """The start of the time that those ticks cover without a break."""

    def tick(
        self, tick: Tick, source: Watermark, streams: ActiveStreams, promote_largest: Callable[[], None]
    ) -> tuple[list[DetectorOutput], list[Stream]] | None:
        """Returns the output, and the streams that took the tick; or None if it changed nothing.

        `source` is the watermark of all the shard's events. `promote_largest` adds a small stream to `streams`.
        """
        if not (source.tick(tick) or self._due(tick, streams)):
            return None
        self._note(tick)
        wanted = set[str | None]()
        if (heard := max(source.liveness.heard, tick.others_heard)) > self.heard:
            wanted.add(self.reporter)
            self.heard = heard
            self.reporter = None
        wanted.update(self._due(tick, streams))
        others_silent = tick.others_heard <= tick.time - MIN_SILENCE // 2
        silence = source.silence(NO_TIME, tick.time) if others_silent else None
        self.last_silent = tick.time if silence else self.last_silent
        reporter = None
        if silence and tick.speaks and not self.reporter:
            if not streams.all:
                promote_largest()
            reporter = self.reporter = max(streams.all, key=lambda name: self._rank(streams.all[name]), default=None)
            wanted.add(reporter)
        ticked = [streams.use(name) for name in [name for name in streams.all if name in wanted]] if wanted else []
        output: list[DetectorOutput] = []
        for stream in ticked:
            self._move_watermark(stream)
            if stream.name == reporter:
                output += stream.tick(FeedStatus(tick.time - source.liveness.offset, self.heard, True, silence, True))
            else:
                output += stream.tick(self._status(stream.watermark, source))
        return output, ticked

    def catch_up(self, stream: Stream, source: Watermark) -> list[DetectorOutput]:
        """Gives a stream the last tick, if it has skipped that."""
        if stream.ticked == self.ticked or not self._move_watermark(stream):
            return []
        return stream.tick(self._status(stream.watermark, source)._replace(silence=None))

    def _note(self, tick: Tick) -> None:
        if tick.since > self.ticked or tick.time < self.ticked:
            self.watched_from = tick.since
        self.ticked = tick.time
        self.since = tick.since
        # The clock may have been set back.
        self.heard = min(self.heard, tick.time)
        self.last_silent = min(self.last_silent, tick.time)

    def _due(self, tick: Tick, streams: ActiveStreams) -> list[str]:
        """The streams that this tick could make raise or end an alert."""

        def is_due(schedule: TickSchedule) -> bool:
            others_went_on = self.heard - max(schedule.heard, self.last_silent, self.watched_from)
            return (
                schedule.due <= tick.time and tick.since <= schedule.last_live_tick
            ) or others_went_on >= schedule.silence

        return [stream.name for stream in streams.awaiting_tick(tick.since) if is_due(stream.tick_schedule)]

    def _move_watermark(self, stream: Stream) -> bool:
        """Gives the last tick to a stream's watermark. Returns whether that changed."""
        stream.ticked = self.ticked
        # Without new events, the tick stands for all that the stream has skipped.
        since = self.since if stream.watermark.has_unticked_events else self.watched_from
        return stream.watermark.tick(Tick(self.ticked, since))

    def _status(self, own: Watermark, source: Watermark) -> FeedStatus:
        source_silent = self.last_silent == self.ticked
        silent = source_silent or own.silence(NO_TIME, self.ticked) is not None
        reports = silent and not source_silent and own.age >= MIN_SILENT_STREAM_AGE
        time = self.ticked - (own if own.liveness.live else source).liveness.offset
        return FeedStatus(time, self.heard, silent, own.silence(self.last_silent, self.heard) if reports else None)

    def _rank(self, stream: Stream | PackedStream) -> tuple[bool, int]:
        """Prefers a stream that was running until the source stopped, and then a large one."""
        return stream.tick_schedule.heard + MIN_SILENCE > self.heard, stream.outline.events
