"""A consumer group's layout: how its state is divided into tasks.

When a keyed topic's number of partitions changes, streams move between partitions, and for a while a stream's events
may be in two. So the group first merges its tasks into one, and divides that again once the producers have settled.
Each of those steps starts a new epoch, whose tasks have new names.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from shiftwatch.connectors.errors import InputError


class Layout(NamedTuple):
    """The field names are stored keys, in the notes of offsets, in the state topic's markers and in checkpoints."""

    shape: str
    """Either "keyed" or "merged"."""
    partitions: int
    """If keyed, the number of tasks. If merged, the number in the previous epoch."""
    epoch: int = 0
    interim: bool = False
    """Whether the tasks are merged only until the producers have settled."""

    @property
    def keyed(self) -> bool:
        return self.shape == "keyed"

    @property
    def tasks(self) -> range:
        """The tasks' numbers. A task belongs to the worker that is assigned the partition of its number."""
        return range(self.partitions if self.keyed else 1)

    @property
    def previous(self) -> "Layout | None":
        """The keyed layout whose tasks this one merges, if any."""
        return Layout("keyed", self.partitions, self.epoch - 1) if self.epoch and not self.keyed else None

    def task_name(self, number: int) -> str:
        return (str(number) if self.keyed else "all") + (f".{self.epoch}" if self.epoch else "")

    def fitted(self, partitions: int, asked: str | None, group: str) -> "Layout":
        """This layout, or the next if the topic's number of partitions or --topic-shape calls for that."""
        if self.keyed and (partitions != self.partitions or asked == "merged"):
            return Layout("merged", self.partitions, self.epoch + 1, interim=asked != "merged")
        if asked == "keyed" and not (self.keyed or self.interim):
            raise InputError(f"the group {group} has read this topic as merged; to change that, use a new --group")
        return self._replace(interim=False) if asked == "merged" else self


class Division(NamedTuple):
    """How far a merged task has been divided. The field names are stored keys, in the state topic."""

    hash_name: str
    partitions: int
    starts: list[int]
    """For each new task that has been begun, the offset in the state topic before which it has no checkpoint."""


def layout_in(stored: Mapping[str, Any]) -> Layout:
    return Layout(*(stored[name] for name in Layout._fields))


def note_in(text: str | bytes) -> dict[str, Any] | None:
    """Parses the note that Shiftwatch commits with an offset. Returns None for an offset that another program set."""
    with suppress(ValueError):
        if isinstance(note := json.loads(text), dict) and "shape" in note:
            return note
    return None


def latest_layout(notes: Iterable[Mapping[str, Any] | None]) -> Layout | None:
    """The latest layout in some notes or markers. Those of earlier releases hold none."""
    layouts = (layout_in(note) for note in notes if note and "epoch" in note)
    return max(layouts, key=lambda layout: (layout.epoch, not layout.interim), default=None)


def layout_of_state(markers: Mapping[str, bytes], topic: str, shape: str | None) -> Layout | None:
    """The layout that the state topic's markers show for a topic. `shape` is the one in the offsets' notes, if any."""
    own = {task.partition("/")[2]: marker for task, marker in markers.items() if task.partition("/")[0] == topic}
    if layout := latest_layout(map(note_in, own.values())):
        return layout
    numbers = [int(task) for task in own if task.isdecimal()]
    if shape == "merged" or ("all" in own and not (shape and numbers)):
        return Layout("merged", 0)
    return Layout("keyed", max(numbers) + 1) if numbers else None
