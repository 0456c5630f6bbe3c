"""The detectors of a stream of matches or races, which can run again from before an event that is corrected."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from shiftwatch.core.episodes.outputs import Alert, Rerun, Segment
from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.native.arrays import Array, State
from shiftwatch.core.native.state import Renumbering, copied
from shiftwatch.core.results import Fit
from shiftwatch.core.signals.checkpoints import Checkpoints
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.signal import MODEL, DetectorOptions
from shiftwatch.core.stream.event_buffer import NEVER, ContestBuffer
from shiftwatch.core.stream.moment import Moment


class CorrectableSet(DetectorSet):
    """After a correction, the model's detector is as it would be had the stream only ever had the last versions."""

    def __init__(
        self, model: ModelName, options: DetectorOptions, on_failure: Callable[[str, Exception], None]
    ) -> None:
        super().__init__(model, options, on_failure)
        assert isinstance(self.buffer, ContestBuffer)
        self.contests = self.buffer
        self.checkpoints = Checkpoints(self.buffer)
        self._at_start = self._shared_state()

    def advance(self, end: int = NEVER) -> Iterator[Alert | Segment]:
        while self.now < min(self.buffer.end, end):
            self.checkpoints.start_if_needed(self.now, self._checkpoint)
            due = self.checkpoints.due(self.now)
            yield from super().advance(min(due, end))
            if self.now == due:
                self.checkpoints.take(due, self._checkpoint)

    def correct(self, index: int, event: Mapping[str, Array] | None) -> Rerun:
        """Puts another version in place of the event at `index`, or removes it, and runs the later events again."""
        buffer = self.contests
        columns = [name for name in buffer.rows.id_columns if name != "contexts"]
        parties = [buffer.rows.get(name, buffer.row(index), buffer.row(index + 1)).ravel().tolist() for name in columns]
        published_starts = self.model_detector.starts
        self.now, state = self.checkpoints.rewind(index)
        buffer.allow_from(self.checkpoints.floor)
        self._restore(state or self._at_start | {"model": self.new_model_detector().checkpoint()})
        self.tracker.forget_changes_after(self.now)
        buffer.replace(index, event)
        self.model_detector.is_rerunning = True
        outputs = [output for output in self.advance() if output.now.index > index]
        self.model_detector.is_rerunning = False
        now = buffer.moment(self.now)
        starts = [start.index for start in self.model_detector.starts]
        # An empty segment replaces one whose start no longer holds.
        segments = [Segment(own, own, now, Fit(), closed=True) for own in published_starts if own.index not in starts]
        closed = {own.start.index: own for own in outputs if isinstance(own, Segment) and own.closed}
        segments += [replace(own, now=now) for start, own in closed.items() if start in starts[:-1]]
        return Rerun(
            now=now,
            index=index,
            parties=frozenset(node for own in parties for node in own),
            alerts=[output for output in outputs if isinstance(output, Alert)],
            segments=[*segments, self.open_segment()],
        )

    def save(self) -> State:
        return super().save() | {"checkpoints": self.checkpoints.save()}

    def load(self, state: State) -> None:
        super().load(state)
        self.checkpoints.load(state["checkpoints"])
        # A state without ratings has only the start of its open segment.
        if start := state["by_name"].get("segment_start"):
            self.resume_segment(Moment(**start))

    def resume_segment(self, start: Moment) -> None:
        """Goes on with a segment that another version began, at a change that this one has not found."""
        if self.model_detector.start.index < start.index <= self.now:
            self.model_detector.start = start

    def renumber(self, renumbering: Renumbering) -> None:
        def renumbered(state: State) -> State:
            detector = self.new_model_detector()
            detector.load(copied(state["model"]))
            detector.renumber(renumbering)
            return state | {"model": detector.save()}

        super().renumber(renumbering)
        if not self.failures:
            self.checkpoints.convert(renumbered)

    def _shared_state(self) -> State:
        """These have no arrays, so neither saving nor loading them shares anything that changes."""
        return {"budget": self.budget.save(), "rarity": self.rarity.save()}

    def _checkpoint(self) -> State:
        return self._shared_state() | {"model": self.model_detector.checkpoint()}

    def _restore(self, state: State) -> None:
        self.budget.load(state["budget"])
        self.rarity.load(state["rarity"])
        with self._guard(MODEL):
            self.model_detector.rewind(state["model"], self.now)
