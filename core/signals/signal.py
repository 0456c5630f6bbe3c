"""The types with which a folder declares its signal. Code outside the folder reads them, and never tests for a name."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from shiftwatch.core.episodes.interface import Detector
from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.search.dplr import dplr
from shiftwatch.core.search.interface import Search
from shiftwatch.core.signals.registry import SIGNAL_NAMES
from shiftwatch.core.span import Span
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.zone import Zone

DEFAULT_MIN_EFFECT = 0.04
"""The default of --min-effect, as Cohen's w: the square root of the χ² statistic per event.

For scale, a tree's δ going from 0 to 0.2 is about 0.07.
"""
MODEL = "model"
"""The name of the detector that divides a stream into segments, and of its signal. Every stream has one."""
Begin = Callable[[Callable[[], Any]], Callable[[], Any]]
"""May start some work in another thread. Returns a function that gives its result."""


def no_spare_cores() -> AbstractContextManager[Begin]:
    return nullcontext(lambda work: work)


@dataclass(frozen=True)
class DetectorOptions:
    """The user's settings for one stream's detectors."""

    false_alarm_every: Span = field(default_factory=Span)
    min_effect: float = DEFAULT_MIN_EFFECT
    search: Search = dplr
    """The retrospective method that reviews the model's alerts."""
    max_burst: int | None = None
    signals: Collection[str] = tuple(SIGNAL_NAMES)
    zone: Zone = field(default_factory=Zone.utc)
    notify_rarer_than: Span = field(default_factory=Span)
    spare_cores: Callable[[], AbstractContextManager[Begin]] = no_spare_cores


@dataclass(frozen=True)
class StreamContext:
    """The parts of a stream that a new detector is given."""

    buffer: Any
    """An `EdgeBuffer`, a `MatchBuffer` or a `RaceBuffer`, to suit the stream's model."""
    budget: FalseAlarmBudget
    rarity: RarityScale
    options: DetectorOptions
    accounts_followed: bool = False
    """Whether a signal that is on reports the bursts of single accounts."""


@dataclass(frozen=True)
class DetectorSpec:
    """How to make one of a signal's detectors."""

    name: str
    """The key of its stored state, and its name in logs and metrics. It must never change."""
    models: Collection[ModelName]
    """The models of the streams that get it."""
    make: Callable[[StreamContext], Detector]
    needs_warm_up: bool = True
    """Whether it is made only once the stream has the history that most detectors need."""


@dataclass(frozen=True)
class Signal:
    """One kind of thing to watch for, which users turn on and off with --signals."""

    name: str
    """The name of its folder. Its alerts have it in their `signals`."""
    filters: Mapping[str, str]
    """The choices that it adds to the dashboard's alert filter: each value, with its label."""
    detectors: Sequence[DetectorSpec]
    summary: Callable[[Alert, NameTable], str]
    """Words an alert's summary."""
    follows_accounts: bool = False
    """Each alert is about one account, its first driver. An account's earlier alerts are remembered."""
    alerts_end: bool = True
    """Its detectors yield readings, so every alert gets an ending. Otherwise they yield lasting changes."""
    covers_stream: bool = False
    """Its alerts are about the whole stream. While one is open, a change that has no subject joins its incident."""
    runs_when_off: bool = False
    """Its detectors also give estimates, so turning the signal off only stops their alerts."""
