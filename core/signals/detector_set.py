"""Runs all of one stream's detectors over its events, and puts their output in order."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar, cast

from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, Segment
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.event_kind import EDGES, ModelName, kind_of
from shiftwatch.core.native.arrays import Array, Flags, State
from shiftwatch.core.native.state import Renumbering, Stateful
from shiftwatch.core.signals.league.detector import FormDetector
from shiftwatch.core.signals.league.match_kernel import SILENT_MATCHES
from shiftwatch.core.signals.league.race_detector import RaceDetector
from shiftwatch.core.signals.model import FORM_DETECTOR, MODEL_DETECTOR
from shiftwatch.core.signals.model.edge_kernel import SILENT_EDGES
from shiftwatch.core.signals.registry import SIGNAL_NAMES, signals
from shiftwatch.core.signals.segments.detector import ModelChangeDetector
from shiftwatch.core.signals.segments.periodic import PeriodicSegments
from shiftwatch.core.signals.signal import DetectorOptions, DetectorSpec, StreamContext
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
_MODEL = MODEL_DETECTOR.name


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


def _reraise(name: str, error: Exception) -> None:
    raise error


class DetectorSet(Stateful):
    """One stream's event buffer, false-alarm budget, rarity scale and detectors.

    A detector that raises an exception is dropped, and the others go on. Its state is not saved, so it starts afresh
    when the stream is next loaded.
    """

    buffer: EventBuffer
    budget: FalseAlarmBudget
    rarity: RarityScale

    def __init__(
        self, model: ModelName, options: DetectorOptions, on_failure: Callable[[str, Exception], None] = _reraise
    ) -> None:
        """`on_failure` is called with the name of a detector that is dropped, and its exception."""
        self._spec = spec = MODEL_SPECS[model]
        self.buffer = spec.buffer(options)
        self.budget = FalseAlarmBudget(
            self.buffer, options.false_alarm_every, spec.rate_window_seconds, spec.min_budget
        )
        self.rarity = RarityScale(options.notify_rarer_than, kind_of(model).rare_events)
        self._context = StreamContext(self.buffer, self.budget, self.rarity, options)
        self.model_detector = cast(ModelChangeDetector | PeriodicSegments, MODEL_DETECTOR.make(self._context))
        self.others: dict[str, Detector] = {}
        self._reviewer_names = [spec.name for spec in detector_specs() if spec.sees_other_alerts]
        self.failures: dict[str, str] = {}
        """The error of each detector that was dropped, by its name."""
        self.now, self._model, self._on_failure = 0, model, on_failure
        self._start_others({})

    def advance(self) -> Iterator[Alert | Segment]:
        """Runs the detectors over the buffer's new events, and yields their output in event order.

        The model detector runs first. Before each of its outputs, the other detectors are run up to the same event.
        """
        while self.now < self.buffer.end:
            others_start = self._spec.warm_up_events if self.now < self._spec.warm_up_events else NEVER
            until, model_detector = min(self.buffer.end, self.budget.due, others_start), None
            # If the model detector fails, `fail` replaces it with `PeriodicSegments`, which then runs too.
            while model_detector is not self.model_detector:
                model_detector = self.model_detector
                for output in self._run(_MODEL, model_detector, self.now, until):
                    yield from self._run_others(output.now.index)
                    yield self._annotated(output) if isinstance(output, Segment) else self._share_model_alert(output)
            yield from self._run_others(until)
            if until == self.budget.due:
                self.budget.update(until)
                self.rarity.update(self.buffer.front_at(until), self.buffer.first_front(until))
            if until == others_start:
                self._start_others({})

    def tick(self, feed: FeedStatus) -> list[Alert]:
        """Runs the detectors on a tick. Their alerts are dated by the tick."""
        alerts = []
        for name, detector in self.others.items():
            with self._guard(name):
                for alert in detector.on_tick(self.now, feed):
                    now = Moment(self.now, max(alert.now.time, feed.time))
                    alerts.append(self._with_evidence(replace(alert, detector=name, now=now)))
        for name in self._reviewers():
            alerts = self._reviewed(name, alerts)
        return alerts

    def next_due(self) -> Moment:
        """No output comes before the event count reaches this index, or an event's timestamp reaches this time."""
        index = min(self.model_detector.due, self.now - self.now % CHECK_EDGES + CHECK_EDGES)
        return Moment(index, min(self._call_each(lambda detector: detector.due_time).values(), default=NEVER))

    @property
    def tick_due(self) -> int:
        """The earliest of the detectors' `tick_due`."""
        return min(self._call_each(lambda detector: detector.tick_due).values(), default=NEVER)

    @property
    def form(self) -> FormDetector | None:
        return detector if isinstance(detector := self.others.get(FORM_DETECTOR.name), FormDetector) else None

    @property
    def rater(self) -> FormDetector | RaceDetector | None:
        """The detector that keeps the ratings of matches or of races, unless it has failed."""
        return self.model_detector if isinstance(self.model_detector, RaceDetector) else self.form

    def correct(self, place: int, outcome: int, margin: float) -> None:
        """Changes the result of the buffered match at index `place`. Later fits use it, and the ratings adjust."""
        outcomes, margins = (self.buffer.get(name, place, place + 1) for name in ("outcomes", "margins"))
        if self.form:
            with self._guard(FORM_DETECTOR.name):
                self.form.correct(place, (int(outcomes[0]), float(margins[0])), (outcome, margin))
        outcomes[0], margins[0] = outcome, margin

    def open_segment(self) -> Segment:
        """The current segment so far. If the model detector fails here, its replacement answers."""
        with self._guard(_MODEL):
            return self._annotated(self.model_detector.open_segment())
        return self._annotated(self.model_detector.open_segment())

    def open_keys(self) -> set[str]:
        """The keys of the open alerts that a detector will later end."""
        return {key for keys in self._call_each(lambda detector: detector.open_keys()).values() for key in keys}

    def forget(self, gone: Flags, steady: bool) -> None:
        """Records which ids have expired. `steady` is false while many apparent newcomers are only expired names."""
        self.buffer.gone = gone
        self.buffer.steady_from = min(self.buffer.steady_from, self.now) if steady else NEVER

    def close_open_alerts(self) -> list[Alert]:
        endings = self._call_each(lambda detector: list(detector.close_open_alerts(self.now)))
        return [self._with_evidence(replace(alert, detector=name)) for name, own in endings.items() for alert in own]

    def fail(self, name: str, error: Exception) -> None:
        """Drops a detector because of an error in it, or in handling its output."""
        if name in self.failures:
            return
        self.failures = self.failures | {name: f"{type(error).__name__}: {error}"}
        self.others = {other: detector for other, detector in self.others.items() if other != name}
        if name == _MODEL:
            failed = self.model_detector
            self.model_detector = PeriodicSegments(self.buffer, failed.pace, failed.start, self.now)
        self._on_failure(name, error)

    # Each detector is saved, loaded and renumbered under its own guard, so that a fault in one costs only that one.

    def save(self) -> State:
        return super().save() | {"by_name": self._call_each(lambda detector: detector.save())}

    def load(self, state: State) -> None:
        super().load(state)
        self.now = self.buffer.end
        self._resume(_MODEL, self.model_detector, state["by_name"])
        self.others = {}
        self._start_others(state["by_name"])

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

    def _running(self) -> dict[str, Detector]:
        return dict(self.others) if _MODEL in self.failures else {_MODEL: self.model_detector, **self.others}

    def _call_each(self, call: Callable[[Detector], Result]) -> dict[str, Result]:
        """Calls a function on each running detector. Returns the results by name, without those that failed."""
        results = {}
        for name, detector in self._running().items():
            with self._guard(name):
                results[name] = call(detector)
        return results

    def _run(self, name: str, detector: Detector, start: int, end: int) -> Iterator[Alert | Segment]:
        """Yields one detector's output for a range of events, and stops if the detector is dropped."""
        with self._guard(name):
            for output in detector.watch(start, end):
                yield replace(output, detector=name) if isinstance(output, Alert) else output
                if detector is not self.model_detector and name in self.failures:
                    return

    def _start_others(self, saved: State) -> None:
        """Makes the missing detectors that the stream is old enough for, and resumes each from `saved`."""
        earlier, self.others = self.others, {}
        for spec in detector_specs(self._context.options.signals):
            wanted = self._model in spec.models and spec is not MODEL_DETECTOR and spec.name not in self.failures
            if spec.name in earlier:
                self.others[spec.name] = earlier[spec.name]
            elif wanted and self.now >= spec.needs_warm_up * self._spec.warm_up_events:
                with self._guard(spec.name):
                    self.others[spec.name] = detector = spec.make(self._context)
                    self._resume(spec.name, detector, saved)

    def _resume(self, name: str, detector: Detector, saved: State) -> None:
        """Loads a detector's saved state. A detector without any reads the event buffer instead."""
        with self._guard(name):
            if name in saved:
                detector.load(saved[name])
            elif self.now:
                self._catch_up(detector)

    def _catch_up(self, detector: Detector) -> None:
        """Runs a new detector over the buffered events. Its alerts about them are old, and are dropped."""
        start = self.buffer.oldest_index(self.now)
        alert = self.model_detector.last_alert() if isinstance(self.model_detector, ModelChangeDetector) else None
        # A review can move a change past the event at which it was raised.
        if alert and start < min(alert.finding.position.index, alert.now.index):
            list(detector.watch(start, alert.now.index))
            detector.on_model_alert(alert)
            start = alert.now.index
        if start < self.now:
            list(detector.watch(start, self.now))
        detector.on_caught_up()

    def _run_others(self, until: int) -> list[Alert | Segment]:
        """Runs every detector but the model detector up to `until`, and returns their output in event order."""
        start, self.now = self.now, until
        if start == until:
            return []
        reviewers = self._reviewers()
        outputs = [o for name in self.others if name not in reviewers for o in self._outputs(name, start, until)]
        outputs.sort(key=lambda output: output.now.index)
        for name in reviewers:
            earlier, outputs, done = outputs, [], start
            for output in earlier:
                outputs += self._outputs(name, done, output.now.index)
                outputs += self._reviewed(name, [output]) if isinstance(output, Alert) else [output]
                done = output.now.index
            outputs += self._outputs(name, done, until)
        return outputs

    def _outputs(self, name: str, start: int, end: int) -> list[Alert | Segment]:
        """One detector's output. Evidence is attached as each alert is yielded, while it is still at that event."""
        found = self._run(name, self.others[name], start, end) if start < end and name in self.others else ()
        return [self._with_evidence(output) if isinstance(output, Alert) else output for output in found]

    def _reviewers(self) -> list[str]:
        """The names of the running detectors that see the others' alerts."""
        return [name for name in self._reviewer_names if name in self.others]

    def _reviewed(self, name: str, alerts: list[Alert]) -> list[Alert]:
        """The alerts that are left after the named detector has seen those of the others."""
        if detector := self.others.get(name):
            with self._guard(name):
                return [kept for a in alerts if (kept := a if a.detector == name else detector.on_other_alert(a))]
        return alerts

    def _annotated(self, segment: Segment) -> Segment:
        for name, detector in self._running().items():
            with self._guard(name):
                segment = detector.annotate_segment(segment)
        return segment

    def _share_model_alert(self, alert: Alert) -> Alert:
        """Shows a model alert to the other detectors, and returns it with their additions and its evidence."""
        for name, detector in self.others.items():
            with self._guard(name):
                alert = detector.on_model_alert(alert)
        return self._with_evidence(alert)

    def _with_evidence(self, alert: Alert) -> Alert:
        """Attaches an alert's evidence. In a league, the form detector supplies it for the model's alerts too."""
        source = self.form if self.form and alert.detector == _MODEL else self._running().get(alert.detector)
        if source and alert.finding.position.index < alert.now.index:
            with self._guard(FORM_DETECTOR.name if source is self.form else alert.detector):
                return replace(alert, evidence=source.evidence(alert))
        return alert
