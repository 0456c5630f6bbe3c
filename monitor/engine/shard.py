"""A shard: the streams that are checkpointed together, which are those of a process or of one Kafka partition.

A checkpoint is either a snapshot of the whole shard or a journal entry, which holds only the events and ticks since the
last checkpoint. Both kinds hold the source position and the records that are not yet known to be delivered.

Among many idle streams, a journal entry is now and then a partial snapshot instead. It has all but the packed streams
that earlier entries have, so a restart replays only what follows it, and no idle stream is written again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pyarrow as pa

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.wire.batch import Batch, IngestResult, joined
from shiftwatch.connectors.wire.dead_letter import dead_letter
from shiftwatch.connectors.wire.records import Alert, Line, parse_head
from shiftwatch.core.deletion import Deletion
from shiftwatch.core.eviction import Eviction
from shiftwatch.monitor.desk.forecaster import Forecast, RaceForecast
from shiftwatch.monitor.engine.active_streams import PackedStream, packed_in
from shiftwatch.monitor.engine.admission import is_sure_to_accept
from shiftwatch.monitor.engine.reconcile import reconcile, resume_segments
from shiftwatch.monitor.engine.router import Routed, Router
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.record_builder import DetectorOutput, lines_of
from shiftwatch.monitor.records.warning_quota import ManyStreams, WarningQuota
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.checkpoint import Checkpoint, Step
from shiftwatch.monitor.state.migrations import migrated
from shiftwatch.monitor.state.serialization import FORMAT, pack, unpack

_REPLAY_SETTINGS = (
    "model",
    "method",
    "false_alarm_every",
    "min_effect",
    "incident_gap",
    "max_burst",
    "signals",
    "forget_after",
    "timezone",
    "notify_rarer_than",
    "mute",
    "watchlist",
    "max_streams",
    "max_nodes",
    "max_teams",
)
"""The settings that records depend on. Each checkpoint stores them, so that its events are replayed the same way."""
_MIN_JOURNAL_BYTES = 2**22
"""A snapshot is due once the journal exceeds both this size and the last snapshot's, so cost per event is constant."""
_ENTRY_OVERHEAD_BYTES = 2000
"""Added to the size of each journal entry, so that many tiny entries also lead to a snapshot."""
_MAX_JOURNAL_VISITS = 100_000
"""A snapshot is also due once streams have been given events or ticks this often, which bounds the time of a replay."""
_VISITS_PER_PARTIAL_SNAPSHOT = 1000
"""A partial snapshot is due after this number of them, and after as many for each of its `_BYTES_PER_VISIT`."""
_BYTES_PER_VISIT = 8000
"""Writing this much state takes a small part of the time of one visit."""
_MAX_PARTIAL_SNAPSHOT_BYTES = 2**26
"""Reading waits while a journal entry is written, so a partial snapshot is made only of about this much state."""
_MIN_PACKED_PER_BATCH = 20
"""The most streams that a batch packs, besides one for each that it has fed. It bounds the delay of the next batch."""
_REPLAY_BATCH_EVENTS = 2**18
"""Journal entries are joined for replay until they hold more events than this."""


@dataclass(frozen=True)
class Applied:
    """The result of applying one batch to a shard."""

    receipt: IngestResult
    lines: list[Line]
    arrivals: Mapping[str, int]
    """The number of accepted events, by stream."""
    new_streams: list[str]
    forecasts: list[Forecast | RaceForecast]
    forgotten: Counter[str]
    """The numbers of "streams" and of "names" that were forgotten to stay within a limit."""

    @property
    def urgent(self) -> bool:
        """Whether there is an alert, which should not wait for the next periodic checkpoint."""
        return any(line.type != "segment" for line in self.lines)


class Shard:
    """A router, with the source position, journal and undelivered records that its checkpoints hold."""

    def __init__(self, settings: MonitorSettings, start_from: Mapping[str, pa.RecordBatch], journal: bool) -> None:
        """`start_from` holds the edges of --start-from. Without `journal`, no events are kept for checkpoints."""
        named = {"mute": settings.mute, "watchlist": settings.watchlist}
        renamed = {key: [wiring.name_in_events(settings, name) for name in names] for key, names in named.items()}
        settings = settings.model_copy(update=renamed)
        self.router = Router(settings, start_from)
        self.journal = journal
        self.shards = 1
        """The number of shards that the source's streams are divided among."""
        self.position: dict[str, Any] = {}
        self.fresh: list[Line] = []
        """Records that no checkpoint holds yet."""
        self.dirty = False
        """Whether anything has changed since the last checkpoint."""
        self.unreplayable = False
        """Whether replaying the journal would not give this state again. If so, a snapshot is needed at once."""
        self._stored: list[str] = []
        self._events: list[pa.RecordBatch] = []
        self._ticks: list[tuple[int, Step]] = []
        self._delivered = self._journal_bytes = self._snapshot_bytes = 0
        self._changed_settings = False
        self._upgrading_from: str | None = None
        """The version that wrote the restored state, if its format is an earlier one."""

    @property
    def settings(self) -> MonitorSettings:
        return self.router.settings

    @property
    def streams(self) -> dict[str, Stream]:
        """The active streams that are not packed, by name."""
        return self.router.active.unpacked

    @property
    def pending(self) -> list[str]:
        """Checkpointed records that may not have been delivered, oldest first."""
        return self._stored[self._delivered :]

    @property
    def _quota(self) -> WarningQuota | None:
        """The quota of warnings across streams. The user's own threshold replaces it."""
        self.router.quota.shards = self.shards
        return self.router.quota if self.settings.notify_rarer_than is None else None

    def apply(self, batch: Batch, dead_letters: bool, forecasts: bool = False) -> Applied:
        """Runs a batch through the streams, and keeps its events and records for the next checkpoint."""
        return self._complete(batch, self.router.add(batch.events, forecasts), dead_letters)

    def apply_all_or_none(self, batch: Batch) -> Applied:
        """Like `apply`, but if any event is rejected, the shard is left as it was."""
        router = self.router
        if not is_sure_to_accept(router, batch.events):
            router = Router(self.settings, router.start_from)
            router.load(unpack(pack(self.router.save())))
        routed = router.add(batch.events)
        rejects = IngestResult.total(routed.receipts).rejects
        if rejects:
            return Applied(IngestResult(rejects=rejects), [], {}, new_streams=[], forecasts=[], forgotten=Counter())
        self.router = router
        return self._complete(batch, routed, dead_letters=False)

    def _complete(self, batch: Batch, routed: Routed, dead_letters: bool) -> Applied:
        """Builds the records of a batch whose events have been routed, and applies what follows those events."""
        lines = lines_of((output for _, output in routed.output), self._quota)
        fed = filter(None, map(self.streams.get, routed.arrivals))
        lines += lines_of(stream.abandoned() for stream in fed if stream.detectors.failures)
        receipt = IngestResult.total([IngestResult.of(batch), *routed.receipts])
        # Rejected events are journalled too, since they move the clock of --forget-after and can start a stream.
        if self.journal and len(batch.events):
            self._events.append(batch.events)
        made = [forecast for _, forecast in sorted(routed.forecasts or (), key=lambda entry: entry[0])]
        if batch.deleted and self.router.erase(batch.deleted):
            self._note(Deletion(batch.deleted))
        if batch.tick and (output := self.router.tick(batch.tick, made)) is not None:
            lines += lines_of(output, self._quota)
            self._note(batch.tick)
        self.fresh += lines
        if dead_letters:
            self.fresh += (Line.of(dead_letter(reject)) for reject in receipt.rejects)
        self.dirty |= bool(len(batch.events) or batch.rejects or self.position | batch.position != self.position)
        self.position |= batch.position
        self.unreplayable, self.router.started_from = self.unreplayable or self.router.started_from, False
        self.router.active.pack_idle(len(batch.events), bool(batch.tick), _MIN_PACKED_PER_BATCH + len(routed.arrivals))
        self.router.table = self.router.table.without_released_events()
        return Applied(
            receipt=receipt,
            lines=lines,
            arrivals=routed.arrivals,
            new_streams=routed.new_streams,
            forecasts=[] if routed.forecasts is None else made,
            forgotten=+routed.forgotten,
        )

    def evict(self, eviction: Eviction) -> Counter[str]:
        """Forgets what has been idle longest. Returns the numbers of "streams" and of "names"."""
        routed = self.router.evict(eviction)
        self.fresh += lines_of((output for _, output in routed.output), self._quota)
        if routed.forgotten.total():
            self._note(eviction)
        return +routed.forgotten

    def _note(self, step: Step) -> None:
        """Keeps a step that has changed the streams for the next checkpoint, in its place among the events."""
        self.dirty = True
        if self.journal:
            self._ticks.append((sum(map(len, self._events)), step))

    def finish(self, between: Callable[[], None] = lambda: None) -> list[Forecast | RaceForecast]:
        """Adds a record for every open segment, at the end of the input. `between` is called after each group.

        Returns the forecasts of the races that are still open.
        """
        forecasts: list[Forecast | RaceForecast] = []
        for output in self.router.closing(forecasts):
            self.fresh += lines_of(output)
            self.dirty |= bool(self.fresh)
            between()
        return forecasts

    def inherit(self, pending: list[str]) -> None:
        """Makes records that other shards have published this new shard's pending records."""
        self._stored = pending

    def mark_delivered(self, count: int) -> None:
        """Notes that the oldest `count` pending records are delivered, so that checkpoints can drop them."""
        self._delivered += count

    @property
    def snapshot_due(self) -> bool:
        journal_too_large = self._journal_bytes > max(_MIN_JOURNAL_BYTES, self._snapshot_bytes)
        too_many_visits = self.router.stream_visits > _MAX_JOURNAL_VISITS
        return self.unreplayable or self._changed_settings or journal_too_large or too_many_visits

    @property
    def _partial_snapshot_due(self) -> bool:
        active = self.router.active
        if self.router.stream_visits < _VISITS_PER_PARTIAL_SNAPSHOT or not active.packed_size or self.unreplayable:
            return False
        size = self.router.size - active.packed_size + sum(map(len, self.pending))
        return size <= min(_MAX_PARTIAL_SNAPSHOT_BYTES, _BYTES_PER_VISIT * self.router.stream_visits)

    def journal_entry(self) -> bytes:
        """Returns a packed journal entry: the events and records since the last checkpoint, or a partial snapshot."""
        records = [line.text for line in self.fresh]
        if self._partial_snapshot_due:
            entry = Checkpoint(self._binding(), self.position, self.pending + records, self.router.save(whole=False))
            self.router.stream_visits = 0
        else:
            events = joined(map(Batch, self._events)).events
            entry = Checkpoint(
                self._binding(), self.position, records, None, events, self._delivered, ticks=self._ticks
            )
        packed = entry.packed()
        self._journal_bytes += len(packed) + _ENTRY_OVERHEAD_BYTES
        return packed

    def snapshot(self) -> Callable[[], bytes]:
        """Takes a snapshot, and returns a function that packs it. Any thread may call that while the shard goes on.

        A snapshot taken straight after a journal entry can replace that entry and all checkpoints before it.
        """
        records = self._stored + [line.text for line in self.fresh]
        frozen = Checkpoint(self._binding(), self.position, records, self.router.save()).frozen()
        self._journal_bytes = self.router.stream_visits = 0
        self.unreplayable = self._changed_settings = False

        def packed() -> bytes:
            self._snapshot_bytes = len(data := frozen.packed())
            return data

        return packed

    def saved(self) -> list[str]:
        """Called once the last checkpoint is durable. Returns the records that may now be delivered."""
        released = [line.text for line in self.fresh]
        self._stored = self.pending + released
        self.fresh, self._events, self._ticks, self._delivered, self.dirty = [], [], [], 0, False
        return released

    def restore(self, packed: Sequence[bytes]) -> None:
        """Restores checkpoints, each under its stored settings. This run's settings take effect after the last."""
        wanted = self.settings
        snapshots = [k for k, data in enumerate(packed) if k == 0 or Checkpoint.is_snapshot(data)]
        idle: dict[str, PackedStream] = {}
        for k in snapshots[:-1]:
            if streams := Checkpoint.unpacked(packed[k]).streams:
                idle |= {stream.name: stream for stream in packed_in(streams["active"])}
        # Until the first snapshot, there is only a journal.
        self._snapshot_bytes = len(packed[0]) if packed and Checkpoint.is_snapshot(packed[0]) else 0
        self._journal_bytes = sum(len(data) + _ENTRY_OVERHEAD_BYTES for data in packed) - self._snapshot_bytes
        unpacked = map(Checkpoint.unpacked, packed[max(snapshots, default=0) :])
        for (stored, version), checkpoints in groupby(unpacked, key=lambda own: (own.settings, own.version)):
            _check_model(stored["model"], wanted.model, version)
            self._switch_settings(wanted.model_copy(update={name: stored[name] for name in _REPLAY_SETTINGS}))
            self._replay(checkpoints, idle)
            self._check_upgrade()
        self._switch_settings(wanted)
        self._check_upgrade()
        if self._upgrading_from:
            # Otherwise the first tick would judge the old version's last events again.
            self.router.watermark.wait_for_events()
            for stream in self.streams.values():
                stream.watermark.wait_for_events()
        if endings := lines_of(stream.abandoned(only_turned_off=True) for stream in self.streams.values()):
            self.fresh, self.unreplayable = self.fresh + endings, True
        self.dirty = self.unreplayable or self._changed_settings

    def _check_upgrade(self) -> None:
        """Refuses an upgrade in which a detector has failed, since going on would lose what it had learnt."""
        if self._upgrading_from and (failures := self.router.failures):
            cause = "the detector {detector} of the stream {stream} failed ({error})".format_map(failures[0])
            state = f"the state of Shiftwatch {self._upgrading_from}"
            raise RunError(f"{state} cannot be restored in full: {cause}. Nothing was changed")

    def _switch_settings(self, settings: MonitorSettings) -> None:
        if self._binding() != self._binding(settings):
            self._changed_settings |= bool(self.router.table.names.count)
            self.router = self.router.with_settings(settings)
        self.router.settings = self.router.active.settings = settings

    def _replay(self, checkpoints: Iterator[Checkpoint], idle: Mapping[str, PackedStream]) -> None:
        """Loads the snapshot, runs the journal's events again, and reconciles the output with the published records.

        `idle` has the packed streams of earlier snapshots.
        """
        journal: list[Batch] = []
        output, published = list[DetectorOutput | ManyStreams](), defaultdict[str, list[Alert]](list)
        old_cuts: dict[str, Any] = {}
        waiting = 0

        def run(step: Step | None = None) -> None:
            items = [item for _, item in self.router.add(joined(journal).events).output]
            if isinstance(step, Deletion):
                self.router.erase(step.accounts)
            elif isinstance(step, Eviction):
                items += (item for _, item in self.router.evict(step).output)
            elif step:
                items += self.router.tick(step, []) or []
            output.extend(item for item in items if not isinstance(item, Line))
            journal.clear()

        for checkpoint in checkpoints:
            self.position = checkpoint.position
            self._stored = self._stored[checkpoint.delivered :] + checkpoint.records
            if checkpoint.format < FORMAT:
                self.unreplayable, self._upgrading_from = True, checkpoint.version
            if checkpoint.events is None:
                self.router.load(checkpoint.streams or {}, idle)
                continue
            start = 0
            for end, tick in checkpoint.ticks:
                journal.append(Batch(checkpoint.events[start:end]))
                run(tick)
                start = end
            journal.append(Batch(checkpoint.events[start:]))
            for record in map(parse_head, checkpoint.records):
                if record["type"] in ("changepoint", "revision"):
                    published[record["stream"]].append(migrated("alert", record, checkpoint.format))
                elif record["type"] == "segment" and record["closed"] and checkpoint.format < FORMAT:
                    old_cuts[record["stream"]] = record
            if (waiting := waiting + len(checkpoint.events)) > _REPLAY_BATCH_EVENTS:
                run()
                waiting = 0
        run()
        resume_segments(self.streams, old_cuts)
        if not reconcile(self.streams, output, published, self._quota):
            self.unreplayable = True

    def _binding(self, settings: MonitorSettings | None = None) -> dict[str, Any]:
        return {name: getattr(settings or self.settings, name) for name in _REPLAY_SETTINGS}


def _check_model(stored: str | None, wanted: str | None, version: str) -> None:
    if stored != wanted:
        was, now = (f"--model {model}" if model else "no --model" for model in (stored, wanted))
        raise InputError(
            f"the state of Shiftwatch {version} was built with {was}, but this run has {now}; "
            "use the same model, or start afresh with a new --state (for Kafka, a new --group)"
        )
