"""The retrospective methods by name, and segmenting a whole history with one of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.results import DataError, Fit, Position
from shiftwatch.core.search.binseg import binary_segmentation
from shiftwatch.core.search.degree_count import degree_count_estimator
from shiftwatch.core.search.dplr import dplr
from shiftwatch.core.search.interface import Model, Options, SearchResult, Trace, likelihood_ratios
from shiftwatch.core.search.likelihood_ratio import likelihood_ratio_test
from shiftwatch.core.search.match_statistics import CountedHistory, borda_statistics, shuffled_threshold, sst_statistics
from shiftwatch.core.search.penalty import default_penalty
from shiftwatch.core.search.position import place
from shiftwatch.core.search.wbs import Statistic, wild_segmentation
from shiftwatch.core.search.window import window_method


@dataclass(frozen=True)
class Method:
    """A retrospective search, the models that it suits, and whether it can find more than one change."""

    search: Callable[[Any, Options], SearchResult]
    models: tuple[ModelName, ...]
    many_changes: bool = True


def _model_free(statistic: Statistic[CountedHistory], model: MatchHistory, options: Options) -> SearchResult:
    """Wild binary segmentation with a model-free statistic and a permutation threshold."""
    if model.matches.lineups is not None:
        raise DataError("wbs-sst and wbs-mean count results between single teams; for line-ups choose dplr or wbs-glr")
    return wild_segmentation(CountedHistory(model), options, statistic, partial(shuffled_threshold, statistic))


def dplr_less_discovery(history: EdgeHistory, options: Options) -> SearchResult:
    """Runs DPLR, and drops the cuts that discovery of the network explains (see `attachment/discovery.py`)."""
    found, penalty = dplr(history, options), default_penalty(history, options.level)
    cuts = sorted(found.cuts, key=lambda cut: cut.index)
    bounds = [0, *(cut.index for cut in cuts), history.events]
    kept = (cut for k, cut in enumerate(cuts) if history.ratios(*bounds[k : k + 3]).sum() > penalty)
    return replace(found, cuts=tuple(kept))


_EDGES: tuple[ModelName, ...] = ("tree", "directed")
_ALL: tuple[ModelName, ...] = (*_EDGES, "bradley-terry", "plackett-luce")
DEFAULT_METHOD = "dplr"
METHODS = {
    "dplr": Method(dplr, _ALL),
    "score": Method(binary_segmentation, _EDGES),
    "window": Method(window_method, _EDGES),
    "lr": Method(likelihood_ratio_test, _ALL, many_changes=False),
    "nonparametric": Method(degree_count_estimator, ("tree",), many_changes=False),
    "wbs-glr": Method(partial(wild_segmentation, statistic=likelihood_ratios, threshold=default_penalty), _ALL),
    "wbs-sst": Method(partial(_model_free, sst_statistics), ("bradley-terry",)),
    "wbs-mean": Method(partial(_model_free, borda_statistics), ("bradley-terry",)),
}


@dataclass(frozen=True)
class Change:
    """One changepoint of a segmentation, with the signals that differ across it."""

    position: Position
    p_value: float | None
    signals: tuple[str, ...]


@dataclass(frozen=True)
class Segmentation:
    """A whole history's changes, and its segments as (start, end, fit)."""

    changes: tuple[Change, ...]
    segments: tuple[tuple[int, int, Fit], ...]
    trace: Trace | None
    warnings: tuple[str, ...] = ()


def method_for(name: str, model: ModelName, many_changes: bool = False) -> Method:
    """The method called `name`. If it does not suit, raises a DataError that lists the methods that do."""
    fitting = [n for n, m in METHODS.items() if model in m.models and (m.many_changes or not many_changes)]
    if name not in fitting:
        purpose = "find several changes in" if many_changes else "segment"
        raise DataError(f"the method {name} cannot {purpose} the {model} model; choose from {', '.join(fitting)}")
    return METHODS[name]


def segment(history: Model, method: Method, options: Options) -> Segmentation:
    """Runs a method on a history, gives each change an interval and its signals, and fits each segment."""
    events, wanted = history.events, options.changes
    too_short = events < 2 * history.shortest
    found = SearchResult(()) if too_short or wanted == 0 else method.search(history, options)
    if wanted is not None and len(found.cuts) != wanted:
        raise DataError(
            f"this method cannot place {wanted} changes in {events:,} events, only {len(found.cuts)}; "
            "ask for fewer, or allow shorter segments"
        )
    cuts = sorted(found.cuts, key=lambda cut: cut.index)
    bounds = [0, *(cut.index for cut in cuts), events]
    changes = []
    for k, cut in enumerate(cuts):
        near = place(history, *bounds[k : k + 3])
        position = Position(cut.index, min(near.low, cut.index), max(near.high, cut.index))
        changes.append(Change(position, cut.p_value, history.changed(*bounds[k : k + 3])))
    segments = tuple((start, end, history.fit(start, end)) for start, end in pairwise(bounds))
    needed = f"{events} events are too few to look for a change; that takes {2 * history.shortest}"
    return Segmentation(tuple(changes), segments, found.trace, (needed,) if too_short else ())


def check_reviewer(name: str | None, model: ModelName | None) -> None:
    """Raises DataError unless the method can review a live stream, for which it must find several changes."""
    if name and model:
        method_for(name, model, many_changes=True)
    elif name and not (name in METHODS and METHODS[name].many_changes):
        choices = ", ".join(name for name, method in METHODS.items() if method.many_changes)
        raise DataError(f"--method {name} cannot review a live stream; choose from {choices}")
