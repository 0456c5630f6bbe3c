"""Runs all of one stream's detectors over its events, and gives what they measure to the tracker, in event order."""

import heapq
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import TypeVar, cast

from shiftwatch.core.episodes.interface import Detector, FeedStatus, Measurement
from shiftwatch.core.episodes.outputs import Alert, Segment
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import TRIAL_EVENTS, Change, Peak, Reading
from shiftwatch.core.episodes.tracker import Tracker
from shiftwatch.core.event_kind import EDGES, ModelName, kind_of
from shiftwatch.core.native.arrays import Array, Flags, State
from shiftwatch.core.native.state import Renumbering, Stateful
from shiftwatch.core.signals.league.match_update import SILENT_MATCHES
from shiftwatch.core.signals.model.edge_kernel import SILENT_EDGES
from shiftwatch.core.signals.registry import SIGNAL_NAMES, signals
from shiftwatch.core.signals.run import Named, Run, index_of
from shiftwatch.core.signals.segments.periodic import PeriodicSegments
from shiftwatch.core.signals.signal import MODEL, Begin, DetectorOptions, DetectorSpec, StreamContext, no_spare_cores
from shiftwatch.core.signals.timeline import Timeline
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.edge_buffer import WARM_UP_EDGES, EdgeBuffer
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER, EventBuffer
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import WEEK_SECONDS, YEAR_SECONDS

Result = TypeVar("Result")
_TIMELINE = DetectorSpec("timeline", EDGES.models, lambda stream: Timeline(stream.buffer))
_MIN_PARALLEL_EVENTS = 4000
"""With fewer, handing work to another thread costs more than it saves."""


@dataclass(frozen=True)
class ModelSpec:
    """The properties of a stream that depend on its model, apart from which detectors it gets."""

    buffer: Callable[[DetectorOptions], EventBuffer]
    rate_window_seconds: float
    """Seconds over which the stream's rate is averaged: enough to hold both its busy and its quiet times."""
    silent: int
    """The number of events at the start of a stream in which no detector can raise an alert."""
    warm_up_events: int
    """The number of events before most detectors are made. Making them late saves memory."""
    min_budget: int = 100
    """The fewest events per false alarm."""


def _edge_spec(directed: bool) -> ModelSpec:
    def buffer(options: DetectorOptions) -> EdgeBuffer:
        return EdgeBuffer(directed, options.max_burst, Watermark(EDGES, options.zone, believed=SILENT_EDGES))

    return ModelSpec(buffer, 4 * WEEK_SECONDS, SILENT_EDGES, WARM_UP_EDGES - 1)


MODEL_SPECS: dict[ModelName, ModelSpec] = {
    "tree": _edge_spec(directed=False),
    "directed": _edge_spec(directed=True),
    "bradley-terry": ModelSpec(lambda options: MatchBuffer(options.zone), 4 * YEAR_SECONDS, SILENT_MATCHES, 0),
    "plackett-luce": ModelSpec(lambda options: RaceBuffer(options.zone), 4 * YEAR_SECONDS, 0, 0, min_budget=10),
}


def detector_specs(turned_on: Collection[str] = SIGNAL_NAMES) -> list[DetectorSpec]:
    """The detectors that run when these signals are on."""
    running = (signal for signal in signals().values() if signal.name in turned_on or signal.runs_when_off)
    return [*(spec for signal in running for spec in signal.detectors), _TIMELINE]


def _signal_with(detector: str) -> str:
    return next(name for name, signal in signals().items() if any(spec.name == detector for spec in signal.detectors))


def _annotates(detector: Detector) -> bool:
    return type(detector).annotate_segment is not Detector.annotate_segment


def _up_to_first_output(detector: Detector, start: int, end: int) -> Iterator[Measurement]:
    """Runs a detector so far, which is most of its kernels. Returns all of its outputs."""
    outputs = iter(detector.watch(start, end))
    return chain(list(islice(outputs, 1)), outputs)


def _reraise(name: str, error: Exception) -> None:
    raise error


class DetectorSet(Stateful):
    """One stream's event buffer, false-alarm budget, rarity scale, detectors and episode tracker.

    A detector that raises an exception is dropped, and the others go on. Its state is not saved, so it starts afresh
    when the stream is next loaded.
    """

    buffer: EventBuffer
    budget: FalseAlarmBudget
    rarity: RarityScale
    tracker: Tracker

    def __init__(
        self, model: ModelName, options: DetectorOptions, on_failure: Callable[[str, Exception], None] = _reraise
    ) -> None:
        """`on_failure` is called with the name of a detector that is dropped, and its exception."""
        spec = MODEL_SPECS[model]
        self._warm_up_events = spec.warm_up_events
        self._on_failure = on_failure
        self._specs = {own.name: own for own in detector_specs(options.signals) if model in own.models}
        self.now = 0
        self.buffer = spec.buffer(options)
        self.budget = FalseAlarmBudget(
            self.buffer, options.false_alarm_every, spec.rate_window_seconds, spec.min_budget
        )
        self.rarity = RarityScale(options.notify_rarer_than, kind_of(model).rare_events)
        # A strong reference would be a cycle, and a stream that is dropped would then keep its memory.
        weak_self = weakref.proxy(self)
        self.tracker = Tracker(self.buffer, self.rarity, lambda name: weak_self.others[name])
        accounts_followed = any(signals()[name].follows_accounts for name in options.signals)
        self._context = StreamContext(self.buffer, self.budget, self.rarity, options, accounts_followed)
        self.model_detector = self.new_model_detector()
        self.others: dict[str, Detector] = {}
        self.failures: dict[str, str] = {}
        """The error of each detector that was dropped, by its name."""
        self._start_others({})

    def advance(self, end: int = NEVER) -> Iterator[Alert | Segment]:
        """Runs the detectors over the buffer's new events, and yields alerts and segments in event order."""
        while self.now < min(self.buffer.end, end):
            others_start = self._warm_up_events if self.now < self._warm_up_events else NEVER
            until = min(self.buffer.end, self.budget.due, others_start, end)
            is_long = until - self.now >= _MIN_PARALLEL_EVENTS
            with self._context.options.spare_cores() if is_long else no_spare_cores() as begin:
                yield from self._run_all(self._begin_others(until, begin), until)
            if until == self.budget.due:
                self.budget.update(until)
                self.rarity.update(self.buffer.front_at(until), self.buffer.first_front(until))
            if until == others_start:
                self._start_others({})

    def tick(self, feed: FeedStatus) -> list[Alert]:
        """Runs the detectors on a tick. Their alerts are dated by the tick."""
        now = Moment(self.now, max(self._moment().time, feed.time))
        mark = self.buffer.watermark.mark
        alerts = []
        for name, detector in reversed(self.others.items()):
            with self._guard(name):
                for reading in detector.on_tick(self.now, feed):
                    alerts += self._tracked(name, reading, now, mark)
        return alerts + self._look_at_due(now, mark)

    def next_due(self) -> Moment:
        """No output comes before the event count reaches this index, or an event's timestamp reaches this time."""
        index = min(self.model_detector.due, self.now - self.now % CHECK_EDGES + CHECK_EDGES)
        times = self._call_each(lambda detector: detector.due_time).values()
        return Moment(index, min([self.tracker.deadline, *times]))

    @property
    def tick_due(self) -> int:
        """The earliest of the detectors' `tick_due`, and of the times at which an episode can end."""
        times = self._call_each(lambda detector: detector.tick_due).values()
        return min([self.tracker.deadline, *times])

    def new_detector(self, name: str) -> Detector:
        return self._specs[name].make(self._context)

    def new_model_detector(self) -> PeriodicSegments:
        return cast(PeriodicSegments, self.new_detector(MODEL))

    def find(self, kind: type[Result]) -> Result | None:
        """The running detector of this class, if there is one."""
        return next((detector for detector in self._running().values() if isinstance(detector, kind)), None)

    def open_segment(self) -> Segment:
        """The current segment so far. If the model detector fails here, its replacement answers."""
        with self._guard(MODEL):
            return self._annotated(self.model_detector.open_segment())
        return self._annotated(self.model_detector.open_segment())

    def open_keys(self) -> set[str]:
        """The keys of the open alerts that will get an ending."""
        return {episode.key for episode in self.tracker.published}

    def open_alerts(self) -> list[Alert]:
        """Those alerts, with their figures and evidence as they stand. Calling this changes no state."""
        return [self.tracker.current(episode, self._moment()) for episode in self.tracker.published]

    def close_open_alerts(self) -> list[Alert]:
        alerts: list[Alert] = []
        for episode in list(self.tracker.episodes.values()):
            if episode.detector in self.others:
                with self._guard(episode.detector):
                    alerts += self.tracker.close(episode, self._moment())
        return alerts

    def forget(self, gone: Flags, steady: bool) -> None:
        """Records which ids have expired. `steady` is false while many apparent newcomers are only expired names."""
        self.buffer.gone = gone
        self.buffer.steady_from = min(self.buffer.steady_from, self.now) if steady else NEVER

    def fail(self, name: str, error: Exception) -> None:
        """Drops a detector because of an error in it, or in handling its output."""
        if name in self.failures:
            return
        self.failures = self.failures | {name: f"{type(error).__name__}: {error}"}
        self.others = {other: detector for other, detector in self.others.items() if other != name}
        self.tracker.drop(name)
        if name == MODEL:
            failed = self.model_detector
            self.model_detector = PeriodicSegments(self.buffer, failed.pace, failed.start, self.now)
        self._on_failure(name, error)

    # Each detector is saved, loaded and renumbered under its own guard, so that a fault in one costs only that one.

    def save(self) -> State:
        by_name = self._call_each(lambda detector: detector.save())
        return super().save() | {"by_name": by_name}

    def load(self, state: State) -> None:
        super().load(state)
        self.now = self.buffer.end
        self._resume(MODEL, self.model_detector, state["by_name"])
        self.others = {}
        self._start_others(state["by_name"])
        for name in {episode.detector for episode in self.tracker.episodes.values()}:
            if name not in self.others or name not in state["by_name"]:
                self.tracker.drop(name)

    def referenced_ids(self) -> Iterator[Array | int]:
        yield from super().referenced_ids()
        for ids in self._call_each(lambda detector: list(detector.referenced_ids())).values():
            yield from ids

    def renumber(self, renumbering: Renumbering) -> None:
        super().renumber(renumbering)
        self._call_each(lambda detector: detector.renumber(renumbering))

    @contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        """Drops the named detector if the block raises an exception, other than MemoryError."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            self.fail(name, error)

    def _moment(self) -> Moment:
        return self.buffer.moment(self.now)

    def _running(self) -> dict[str, Detector]:
        return dict(self.others) if MODEL in self.failures else {MODEL: self.model_detector, **self.others}

    def _call_each(self, call: Callable[[Detector], Result]) -> dict[str, Result]:
        """Calls a function on each running detector. Returns the results by name, without those that failed."""
        results = {}
        for name, detector in self._running().items():
            with self._guard(name):
                results[name] = call(detector)
        return results

    def _start_others(self, saved: State) -> None:
        """Makes the missing detectors that the stream is old enough for, and resumes each from `saved`."""
        earlier = self.others
        self.others = {}
        for name, spec in self._specs.items():
            is_old_enough = self.now >= self._warm_up_events or not spec.needs_warm_up
            if name in earlier:
                self.others[name] = earlier[name]
            elif name != MODEL and name not in self.failures and is_old_enough:
                with self._guard(name):
                    self.others[name] = self.new_detector(name)
                    self._resume(name, self.others[name], saved)

    def _resume(self, name: str, detector: Detector, saved: State) -> None:
        """Loads a detector's saved state. A detector without any reads the event buffer instead."""
        with self._guard(name):
            if name in saved:
                detector.load(saved[name])
            elif self.now:
                self._catch_up(detector)

    def _catch_up(self, detector: Detector) -> None:
        """Runs a new detector over the buffered events. What it measures in them is old, and is dropped."""
        list(detector.watch(self.buffer.oldest_index(self.now), self.now))

    def _run(self, name: str, watch: Callable[[], Iterator[Measurement]]) -> Iterator[Named]:
        """Yields one detector's output, and stops if it is dropped. What replaces a failed model detector goes on."""
        failed_before = name in self.failures
        with self._guard(name):
            for output in watch():
                yield name, output
                if name in self.failures and not failed_before:
                    return

    def _begin_others(self, end: int, begin: Begin) -> dict[str, Run]:
        """Starts the detectors that may get ahead of the model detector. One that annotates its segments may not."""
        return {
            name: Run(self._run(name, begin(partial(_up_to_first_output, detector, self.now, end))))
            for name, detector in self.others.items()
            if not _annotates(detector)
        }

    def _run_all(self, begun: dict[str, Run], until: int) -> Iterator[Alert | Segment]:
        """Before each output of the model detector, those of the others are tracked up to the same event."""
        model_detector = None
        # If the model detector fails, `fail` replaces it with `PeriodicSegments`, which then runs too.
        while model_detector is not self.model_detector:
            model_detector = self.model_detector
            for _, output in self._run(MODEL, partial(model_detector.watch, self.now, until)):
                yield from self._run_others(begun, index_of(output))
                yield from self._take(MODEL, output)
        yield from self._run_others(begun, until)

    def _run_others(self, begun: dict[str, Run], until: int) -> list[Alert | Segment]:
        """Runs every detector but the model detector up to `until`, with the tracker in step.

        At one event, later signals come first, since a group or a surge may explain an account's rise. A detector is
        suspended while its output is tracked, so its chart shows the moment of that output.
        """
        start = self.now
        self.now = until
        if start == until:
            return []
        runs = [
            begun[name].until(until) if name in begun else self._run(name, partial(own.watch, start, until))
            for name, own in reversed(self.others.items())
        ]
        outputs: list[Alert | Segment] = []
        for name, output in heapq.merge(*runs, key=lambda item: index_of(item[1])):
            outputs += self._follow_episodes(start, index_of(output) - 1)
            start = index_of(output) - 1
            if name not in self.failures:
                outputs += self._take(name, output)
        return outputs + self._follow_episodes(start, until)

    def _follow_episodes(self, start: int, end: int) -> list[Alert]:
        """Looks at the open episodes wherever that is due after the event count `start`, and up to `end`."""
        alerts = []
        while start < end:
            start = max(self.tracker.next_due(start, end), start + 1)
            if start <= end:
                alerts += self._look_at_due(self.buffer.moment(start), self.buffer.mark_at(start))
        return alerts

    def _look_at_due(self, now: Moment, mark: int) -> list[Alert]:
        alerts: list[Alert] = []
        for episode in self.tracker.due_episodes(now.index, mark):
            if episode.detector in self.others:
                with self._guard(episode.detector):
                    alerts += self.tracker.look_at(episode, now, mark)
        return alerts

    def _take(self, name: str, output: Measurement) -> Iterable[Alert | Segment]:
        """What is published for one output of the named detector."""
        with self._guard(name):
            if isinstance(output, Segment):
                # A segment that has closed cannot wait for the end of a trial.
                changes = self.tracker.standing_changes(self.now if output.closed else self.now - TRIAL_EVENTS)
                return self.model_detector.reviewed(output, changes, self._annotated)
            if isinstance(output, Change):
                return [self._charted(alert) for alert in self.tracker.take_change(name, output)]
            return self._tracked(name, output, self.buffer.moment(output.now), self.buffer.mark_at(output.now))
        return []

    def _tracked(self, name: str, output: Reading | Peak, now: Moment, mark: int) -> list[Alert]:
        if isinstance(output, Peak):
            return list(self.tracker.take_peak(name, output, now))
        return list(self.tracker.take_reading(_signal_with(name), name, output, now, mark))

    def _annotated(self, segment: Segment) -> Segment:
        for name, detector in self._running().items():
            with self._guard(name):
                segment = detector.annotate_segment(segment)
        return segment

    def _charted(self, alert: Alert) -> Alert:
        """Attaches the evidence of a lasting change."""
        detector = self._running().get(alert.detector)
        if detector and alert.finding.position.index < alert.now.index:
            with self._guard(alert.detector):
                return replace(alert, evidence=detector.chart(alert))
        return alert
