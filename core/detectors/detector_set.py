"""The watchers that a stream has, and the order in which they take its events."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.edge_buffer import LEARNING, EdgeBuffer
from shiftwatch.core.detectors.event_buffer import NEVER, EventBuffer
from shiftwatch.core.detectors.form.detector import FormDetector
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.match_buffer import MatchBuffer
from shiftwatch.core.detectors.model import FORM_DETECTOR, MODEL_DETECTOR
from shiftwatch.core.detectors.model.detector import ModelChangeDetector
from shiftwatch.core.detectors.model.edge_kernel import SILENT as SILENT_EDGES
from shiftwatch.core.detectors.model.match_kernel import SILENT as SILENT_MATCHES
from shiftwatch.core.detectors.model.periodic import PeriodicSegments
from shiftwatch.core.detectors.outputs import Alert, Segment
from shiftwatch.core.detectors.registry import SIGNAL_NAMES, signals
from shiftwatch.core.detectors.signal import DetectorOptions, DetectorSpec, StreamContext
from shiftwatch.core.detectors.timeline import Timeline
from shiftwatch.core.event_kind import EDGES, ModelName
from shiftwatch.core.native.arrays import Flags, Ints, State
from shiftwatch.core.units import WEEK_SECONDS, YEAR_SECONDS

Result = TypeVar("Result")
_TIMELINE = DetectorSpec("timeline", EDGES.models, lambda stream: Timeline(stream.buffer))
_MODEL = MODEL_DETECTOR.name


@dataclass(frozen=True)
class ModelSpec:
    """What a stream's model decides, besides which detectors it gets."""

    buffer: Callable[[DetectorOptions], EventBuffer]
    cycle: float
    """Seconds over which the stream's rate is averaged: enough to hold both its busy and its quiet times."""
    silent: int
    """No detector can raise an alert within this many events."""
    learning: int
    """Only the model's detector can within this many. The others are made then, which keeps a small stream small."""


def _edge_spec(directed: bool) -> ModelSpec:
    return ModelSpec(
        lambda options: EdgeBuffer(directed, options.max_burst), 4 * WEEK_SECONDS, SILENT_EDGES, LEARNING - 1
    )


MODEL_SPECS: dict[ModelName, ModelSpec] = {
    "tree": _edge_spec(directed=False),
    "directed": _edge_spec(directed=True),
    "bradley-terry": ModelSpec(lambda _: MatchBuffer(), 4 * YEAR_SECONDS, SILENT_MATCHES, 0),
}


def detector_specs(turned_on: Collection[str] = SIGNAL_NAMES) -> list[DetectorSpec]:
    """The detectors that run when these signals are on."""
    running = (signal for signal in signals().values() if signal.name in turned_on or signal.runs_when_off)
    return [*(spec for signal in running for spec in signal.detectors), _TIMELINE]


def _reraise(name: str, error: Exception) -> None:
    raise error


class DetectorSet:
    """One stream's ledger and watchers.

    A watcher that raises an exception is dropped, and the others go on. Nothing of it is saved, so it joins afresh
    when the stream is next loaded.
    """

    def __init__(
        self, model: ModelName, options: DetectorOptions, on_failure: Callable[[str, Exception], None] = _reraise
    ) -> None:
        """`on_failure` is given the name of a watcher that is dropped, and its exception."""
        self._spec = spec = MODEL_SPECS[model]
        self.buffer = spec.buffer(options)
        self.budget = FalseAlarmBudget(self.buffer, options.false_alarm_every, spec.cycle)
        self._context = StreamContext(self.buffer, self.budget, options)
        self.model_detector = cast(ModelChangeDetector | PeriodicSegments, MODEL_DETECTOR.make(self._context))
        self.others: dict[str, Detector] = {}
        self.failures: dict[str, str] = {}
        """The error of each watcher that was dropped, by its name."""
        self.now, self._model, self._on_failure = 0, model, on_failure
        if not spec.learning:
            self._join({})

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through what the ledger has been given. The others keep step with whatever the tracker says."""
        while self.now < self.buffer.end:
            joining = self._spec.learning if self.now < self._spec.learning else NEVER
            until, model_detector = min(self.buffer.end, self.budget.due, joining), None
            # A tracker that fails on the way hands over to its stand-in.
            while model_detector is not self.model_detector:
                model_detector = self.model_detector
                for output in self._run(_MODEL, model_detector, self.now, until):
                    yield from self._follow(output.now.index)
                    yield self._annotated(output) if isinstance(output, Segment) else self._announced(output)
            yield from self._follow(until)
            if until == self.budget.due:
                self.budget.update(until)
            if until == joining:
                self._join({})

    @property
    def form(self) -> FormDetector | None:
        return detector if isinstance(detector := self.others.get(FORM_DETECTOR.name), FormDetector) else None

    def correct(self, place: int, outcome: int, margin: float) -> None:
        """A match in the ledger had another result. Fits see that from now on, and the ratings allow for it."""
        outcomes, margins = (self.buffer.get(name, place, place + 1) for name in ("outcomes", "margins"))
        if self.form:
            with self._guard(FORM_DETECTOR.name):
                self.form.correct(place, (int(outcomes[0]), float(margins[0])), (outcome, margin))
        outcomes[0], margins[0] = outcome, margin

    def open_segment(self) -> Segment:
        with self._guard(_MODEL):
            return self._annotated(self.model_detector.open_segment())
        return self._annotated(self.model_detector.open_segment())

    def open_keys(self) -> set[str]:
        """The keys of the alerts that some watcher will end."""
        return {key for keys in self._each(lambda detector: detector.open_keys()).values() for key in keys}

    def forget(self, gone: Flags, steady: bool) -> None:
        """Unless it is `steady`, many who will seem new have only been forgotten."""
        self.buffer.gone = gone
        self.buffer.steady_from = min(self.buffer.steady_from, self.now) if steady else NEVER

    def needed(self) -> Ints:
        """The ids that are remembered, or may yet be spoken of."""
        needed = ~self.buffer.gone
        needed[self.buffer.parties()] = True
        needed[
            [node for nodes in self._each(lambda detector: detector.referenced_ids()).values() for node in nodes]
        ] = True
        return np.flatnonzero(needed)

    def renumber(self, kept: Ints) -> None:
        self.buffer.renumber(kept)
        self._each(lambda detector: detector.renumber(kept))

    def close_open_alerts(self) -> list[Alert]:
        endings = self._each(lambda detector: detector.close_open_alerts(self.now))
        return [self._with_evidence(replace(alert, detector=name)) for name, own in endings.items() for alert in own]

    def fail(self, name: str, error: Exception) -> None:
        """Drops a watcher because of an error in it, or in what it said."""
        if name in self.failures:
            return
        self.failures = self.failures | {name: f"{type(error).__name__}: {error}"}
        self.others = {other: detector for other, detector in self.others.items() if other != name}
        if name == _MODEL and isinstance(failed := self.model_detector, ModelChangeDetector):
            self.model_detector = PeriodicSegments(self.buffer, failed.scan.pace, failed.start, self.now)
        self._on_failure(name, error)

    def save(self) -> State:
        saved = self._each(lambda detector: detector.save())
        return {"ledger": self.buffer.save(), "allowance": self.budget.save(), "watchers": saved}

    def load(self, state: State) -> None:
        self.buffer.load(state["ledger"])
        self.now = self.buffer.end
        if "allowance" in state:
            self.budget.load(state["allowance"])
        else:
            self.budget.update(self.now)
        self._resume(_MODEL, self.model_detector, state["watchers"])
        if self.now >= self._spec.learning:
            self._join(state["watchers"])

    @contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            self.fail(name, error)

    def _running(self) -> dict[str, Detector]:
        return dict(self.others) if _MODEL in self.failures else {_MODEL: self.model_detector, **self.others}

    def _each(self, call: Callable[[Detector], Result]) -> dict[str, Result]:
        """What a call returns for each watcher that does not fail in it."""
        results = {}
        for name, detector in self._running().items():
            with self._guard(name):
                results[name] = call(detector)
        return results

    def _run(self, name: str, detector: Detector, start: int, end: int) -> Iterator[Alert | Segment]:
        """What a watcher says of these events, up to where it is dropped."""
        with self._guard(name):
            for output in detector.watch(start, end):
                yield replace(output, detector=name) if isinstance(output, Alert) else output
                if detector is not self.model_detector and name in self.failures:
                    return

    def _join(self, saved: State) -> None:
        self.others = {}
        for spec in detector_specs(self._context.options.signals):
            if self._model in spec.models and spec is not MODEL_DETECTOR:
                with self._guard(spec.name):
                    self.others[spec.name] = detector = spec.make(self._context)
                    self._resume(spec.name, detector, saved)

    def _resume(self, name: str, detector: Detector, saved: State) -> None:
        with self._guard(name):
            if name in saved:
                detector.load(saved[name])
            elif self.now:
                self._catch_up(detector)

    def _catch_up(self, detector: Detector) -> None:
        """Takes a new watcher through the ledger. What it finds there is old, and is not raised."""
        start = self.buffer.oldest_index(self.now)
        alert = self.model_detector.last_alert() if isinstance(self.model_detector, ModelChangeDetector) else None
        # A review can move a change past the event at which it was raised.
        if alert and start < min(alert.finding.position.index, alert.now.index):
            list(detector.watch(start, alert.now.index))
            detector.on_model_alert(alert)
            start = alert.now.index
        if start < self.now:
            list(detector.watch(start, self.now))

    def _follow(self, until: int) -> list[Alert | Segment]:
        start, self.now = self.now, until
        if start == until:
            return []
        # Each is exhibited as it is said, while its watcher stands at that event.
        found = (output for name, detector in self.others.items() for output in self._run(name, detector, start, until))
        shown = [self._with_evidence(output) if isinstance(output, Alert) else output for output in found]
        return sorted(shown, key=lambda output: output.now.index)

    def _annotated(self, segment: Segment) -> Segment:
        for name, detector in self._running().items():
            with self._guard(name):
                segment = detector.annotate_segment(segment)
        return segment

    def _announced(self, alert: Alert) -> Alert:
        for name, detector in self.others.items():
            with self._guard(name):
                alert = detector.on_model_alert(alert)
        return self._with_evidence(alert)

    def _with_evidence(self, alert: Alert) -> Alert:
        """A league's ratings are the evidence for its model's alerts too."""
        source = self.form if self.form and alert.detector == _MODEL else self._running().get(alert.detector)
        if source and alert.finding.position.index < alert.now.index:
            with self._guard(alert.detector):
                return replace(alert, evidence=source.evidence(alert))
        return alert
