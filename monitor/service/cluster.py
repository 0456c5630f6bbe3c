"""The run loop of a Kafka worker.

A unit is what one worker owns: a partition of a keyed topic, or the whole of a merged one. One transaction holds a
unit's checkpoint, its alerts and its offsets. After any failure the worker forgets what it holds and restores from
the state topic, so there is one path to recovery, and it is the one that every start takes.
"""

import json
import logging
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from kafka import errors

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka import state
from shiftwatch.connectors.kafka.client import DENIED, OUTPUT_SETTINGS, KafkaError, Topic
from shiftwatch.connectors.kafka.group import Membership
from shiftwatch.connectors.kafka.progress import STALL_SECONDS
from shiftwatch.connectors.kafka.reader import Reader, newest_key, offset_key
from shiftwatch.connectors.kafka.transaction import committed, keyed_message
from shiftwatch.connectors.wire.batch import Batch, Receipt
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.records import Line
from shiftwatch.monitor.service import splits
from shiftwatch.monitor.service.service import CHECKPOINT_SECONDS, Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import WatchSettings
from shiftwatch.monitor.state.packing import Damaged
from shiftwatch.monitor.streams.shard import Shard

log = logging.getLogger(__name__)

_FENCED = (errors.ProducerFencedError, errors.InvalidProducerEpochError)
_SILENT_SECONDS = 10.0


@dataclass
class Unit:
    log: state.StateLog
    shard: Shard
    partitions: Sequence[int]
    marks: deque[tuple[int, int]] = field(default_factory=deque)
    """For each run of pending records: the outbox's number after it, and its length."""


class Rebuild(Exception):
    """The topic is no longer the one that the worker was built for."""


class Worker:
    def __init__(
        self,
        service: Service,
        settings: WatchSettings,
        topic: Topic,
        reading: Reading,
        alerts: list[str],
        dead: str | None,
    ) -> None:
        """`alerts` and `dead` name the output topics in the source's own cluster."""
        self.service, self.settings, self.topic, self.reading = service, settings, topic, reading
        self.alerts, self.dead = alerts, dead
        self.group = group_of(settings, topic)
        self.state_topic = replace(topic, name=settings.state_topic or f"{self.group}-state")
        self.units: dict[int, Unit] = {}
        self.membership: Membership | None = None
        self.problem: str | None = f"not yet connected to Kafka at {topic.servers}"
        self.shape: str | None = None
        self.described, self.state_partitions, self.chunk_bytes = (0, ""), 1, state.CHUNK_BYTES
        self.registry = wiring.registry(settings, service.stop)
        self.stall: str | None = None
        """It stands until a record is read, however often the worker starts over."""
        self._holding_at = self._compared_at = time.monotonic()

    def run(self) -> None:
        service, waits = self.service, delays()
        service.source_trouble = self._trouble
        try:
            while not service.stop.is_set():
                began = time.monotonic()
                try:
                    self._serve()
                    continue
                except DENIED as error:
                    raise RunError(self.topic.trouble(error)) from None
                except RunError:
                    if not (service.stop.is_set() and self.registry and self.registry.trouble):
                        raise
                    return
                except _FENCED:
                    self.problem = "another worker has taken over; nothing uncommitted was written"
                except Rebuild as reason:
                    self.problem = str(reason)
                except (KafkaError, OSError) as error:
                    self.problem = self.topic.trouble(error)
                waits = delays() if time.monotonic() - began > _SILENT_SECONDS else waits
                log.warning(
                    f"{self.problem[0].upper()}{self.problem[1:]}. Trying again in {(wait := next(waits)):g} s."
                )
                service.stop.wait(wait)
                service.heartbeat = time.monotonic()
        finally:
            if self.membership:
                self.membership.close()

    def _trouble(self) -> str | None:
        if cause := (self.registry and self.registry.trouble) or self.stall:
            return cause
        if self.problem is None and self.service.checkpoint_age > _SILENT_SECONDS:
            return (
                f"Kafka at {self.topic.servers} has not confirmed a checkpoint for {self.service.checkpoint_age:.0f} s"
            )
        return self.problem

    def _serve(self) -> None:
        service = self.service
        with ExitStack() as stack:
            admin = stack.enter_context(closing(self.topic.admin()))
            self._prepare(admin)
            membership = self.membership = self.membership or Membership(self.topic, self.group)
            reader = stack.enter_context(closing(Reader(self.topic, self.reading, self.registry)))
            stack.callback(self._drop, self.units)
            # The next batches are read and decoded while these are worked on.
            pool, ahead = stack.enter_context(ThreadPoolExecutor(1)), None
            while not service.stop.is_set():
                urgent = False
                self.shape = self.shape or self._find_shape(admin, reader)
                if self.shape:
                    batches: dict[int, Batch] = ahead.result() if ahead else {}
                    service.lags = dict(reader.lags)
                    self._check_progress(reader, moved=bool(batches))
                    if self._follow(membership, admin, reader):
                        batches = {}
                    ahead = pool.submit(reader.keyed if self.shape == "keyed" else reader.merged)
                    for number, batch in batches.items():
                        urgent |= self._apply(number, batch)
                self.problem = self._idle_because(membership, reader)
                if urgent or service.checkpoint_age > CHECKPOINT_SECONDS:
                    self._checkpoint(admin)
            self._checkpoint(admin)
            service.outbox.drain(lambda: 3.0)
            self._checkpoint(admin)

    def _apply(self, number: int, batch: Batch) -> bool:
        """Whether there is an alert."""
        shard = self.units[number].shard
        known = shard.streams
        applied = self.service.apply(shard, batch)
        if self.shape == "keyed" and (new := [name for name in applied.arrivals if name not in known]):
            self.service.tally.doubt(splits.among_shards(self.service.shards, number, new, self.described[0]))
        return applied.urgent

    def _check_progress(self, reader: Reader, moved: bool) -> None:
        if reader.stalled:
            self.stall = f"partition {reader.stalled[0]} has records, but none was read for {STALL_SECONDS:.0f} s"
            raise Rebuild(self.stall)
        if moved or (reader.lags and not any(reader.lags.values())) or not self.units:
            self.stall = None

    def _idle_because(self, membership: Membership, reader: Reader) -> str | None:
        """Why the worker is not doing its part, if it is not."""
        if reader.unreadable and not self.shape:
            cause = f"no event can be read in the topic {self.topic.name}. The first fault: {reader.unreadable}"
            self.service.tally.doubt([cause])
            return cause
        if membership.partitions is None:
            return f"not a member of the group {self.group}"
        ours = {number for number in membership.partitions if self.shape == "keyed" or (self.shape and not number)}
        if not membership.rebalancing and ours <= self.units.keys():
            self._holding_at = time.monotonic()
        waited = time.monotonic() - self._holding_at
        return f"the group {self.group} has not settled for {waited:.0f} s" if waited > _SILENT_SECONDS else None

    def _prepare(self, admin: Any) -> None:
        if not (described := self.topic.describe(admin)):
            raise Rebuild(f"the topic {self.topic.name} does not exist yet")
        self.described = described
        self.state_partitions, self.chunk_bytes = state.prepare(self.state_topic, admin, described[0])
        for name in filter(None, [*self.alerts, self.dead]):
            replace(self.topic, name=name).ensure(admin, 1, OUTPUT_SETTINGS)

    def _find_shape(self, admin: Any, reader: Reader) -> str | None:
        """Every commit notes the shape, so all workers keep to the first one's judgement."""
        notes = [_note(note) for _, note in committed(admin, self.group, self.topic.name).values()]
        known, asked = next((note["shape"] for note in notes if note), None), self.settings.topic_shape
        if known and asked and known != asked:
            raise InputError(
                f"the group {self.group} has read this topic as {known}; to change that, use a new --group"
            )
        if shape := known or asked or ("merged" if self.described[0] == 1 else None):
            return str(shape)
        if (keyed := reader.keyed_by_stream(self.described[0])) is not None:
            how = "keyed by stream, so workers share it" if keyed else "not keyed by stream, so one worker merges it"
            log.info(f"The topic {self.topic.name} is {how}.")
        return None if keyed is None else "keyed" if keyed else "merged"

    def _follow(self, membership: Membership, admin: Any, reader: Reader) -> bool:
        """Hold exactly the units that the group has given us. A merged topic goes with its partition 0.

        Returns whether they changed, in which case the reader goes back to what the shards have seen.
        """
        lost = self.units.keys() - (membership.partitions or frozenset())
        numbers = range(self.described[0] if self.shape == "keyed" else 1)
        gained = [number for number in numbers if number not in self.units and membership.may_take(number)]
        if not (lost or gained):
            return False
        began, self.problem = time.monotonic(), "the state is being restored"
        self._drop(lost)
        known = committed(admin, self.group, self.topic.name)
        # Each restore takes time, in which the group may move on.
        for number in filter(membership.may_take, gained):
            self._take(number, known)
        offsets = {p: unit.shard.position.get(offset_key(p)) for unit in self.units.values() for p in unit.partitions}
        newest = {
            p: unit.shard.position.get(newest_key(p), -1) for unit in self.units.values() for p in unit.partitions
        }
        reader.assign(offsets, newest)
        self.service.shards = {number: unit.shard for number, unit in self.units.items()}
        held = f"Reading partitions {', '.join(map(str, sorted(offsets)))} of" if offsets else "Standing by for"
        log.info(f"{held} {self.topic.name}, after {time.monotonic() - began:.1f} s of restoring.")
        return True

    def _take(self, number: int, known: dict[int, tuple[int, str]]) -> None:
        keyed, service = self.shape == "keyed", self.service
        name, partitions = (str(number), [number]) if keyed else ("all", list(range(self.described[0])))
        stored = state.StateLog(
            self.state_topic, number % self.state_partitions, self.group, f"{self.topic.name}/{name}", self.chunk_bytes
        )
        unit = self.units[number] = Unit(stored, Shard(self.settings, service.snapshots, journal=True), partitions)
        notes = [note for p in partitions if p in known and (note := _note(known[p][1]))]
        stored.start = max((note["state"] for note in notes), default=0)
        try:
            unit.shard.restore(checkpoints := stored.load())
            if notes and not checkpoints:
                raise Damaged
        except Damaged:
            raise RunError(
                f"the state in the topic {self.state_topic.name} is damaged or gone; use a new --group"
            ) from None
        if not checkpoints:
            unit.shard.position = {offset_key(p): known[p][0] for p in partitions if p in known}
        elif unit.shard.position.get("topic") != self.described[1]:
            log.warning(f"The topic {self.topic.name} was deleted and made again; reading it from its start.")
            service.tally.count(Receipt(gaps=1))
            unit.shard.position = {}
        unit.shard.position["topic"] = self.described[1]
        if keyed:
            service.tally.doubt(splits.by_growth(unit.shard, self.described[0]))
        self._release(unit, unit.shard.pending)

    def _drop(self, numbers: Any) -> None:
        for number in list(numbers):
            self.units.pop(number).log.writer.close()
        self.service.shards, self.service.lags = {number: unit.shard for number, unit in self.units.items()}, {}

    def _checkpoint(self, admin: Any) -> None:
        """Persist, publish to Kafka and commit offsets, as one transaction; then deliver to the other sinks."""
        if self.topic.describe(admin) != self.described:
            raise Rebuild(f"the topic {self.topic.name} has new partitions, or was deleted")
        for unit in self.units.values():
            shard = unit.shard
            while unit.marks and unit.marks[0][0] <= self.service.outbox.delivered:
                shard.settle(unit.marks.popleft()[1])
                shard.dirty = True
            if not shard.dirty:
                continue
            outputs = [
                keyed_message(name, line.stream, line.text) for line in shard.fresh for name in self._destinations(line)
            ]
            keys = {(self.topic.name, partition): offset_key(partition) for partition in unit.partitions}
            offsets = {at: shard.position[key] for at, key in keys.items() if key in shard.position}
            whole, note = (
                shard.whole_due,
                json.dumps({"shape": self.shape, "state": unit.log.start, "hashes": shard.position.get("hashes", [])}),
            )
            unit.log.commit(shard.whole() if whole else shard.changes(), whole, outputs, offsets, note)
            self._release(unit, shard.saved())
        self.service.saved()
        if self.shape == "keyed" and time.monotonic() - self._compared_at > _SILENT_SECONDS:
            notes = (_note(note) for _, note in committed(admin, self.group, self.topic.name).values())
            self.service.tally.doubt(splits.among_workers(filter(None, notes)))
            self._compared_at = time.monotonic()

    def _destinations(self, line: Line) -> list[str]:
        return self.alerts if line.type != "reject" else [self.dead] if self.dead else []

    def _release(self, unit: Unit, records: list[str]) -> None:
        """They stay in the checkpoints until every sink has them, since the next owner has another outbox."""
        if records:
            self.service.outbox.put(records)
            unit.marks.append((self.service.history.last, len(records)))


def group_of(settings: WatchSettings, topic: Topic) -> str:
    return settings.group or str(topic.options.get("group_id") or f"shiftwatch-{topic.name}")


def _note(text: str) -> dict[str, Any] | None:
    """What we stored with an offset. Offsets that another program set have none."""
    with suppress(ValueError):
        if isinstance(note := json.loads(text), dict) and {"shape", "state"} <= note.keys():
            return note
    return None
