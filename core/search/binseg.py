"""The score test with binary segmentation: Cirkovic, Wang and Zhang, section 4.2."""

from dataclasses import dataclass
from typing import Protocol

from shiftwatch.core.native.arrays import Floats, spaced
from shiftwatch.core.search.interface import Cut, Model, Options, SearchResult, Trace
from shiftwatch.core.search.likelihood_ratio import margin
from shiftwatch.core.search.null_distributions import bridge_p_value, bridge_quantile, holm

MIN_SEGMENT_SHARE = 0.05
"""The default shortest segment, as a share of the history. Without one, a model that fits badly splits without end."""


class ScoredModel(Model, Protocol):
    """A model that can compute the score test's statistic."""

    def score_statistics(self, start: int, end: int) -> Floats:
        """The score statistic (equation 19) for a cut after 0, 1, ... `end - start` of the range's events."""


@dataclass(frozen=True)
class Split:
    """The best cut of one segment."""

    start: int
    end: int
    index: int
    statistic: float
    p_value: float
    trace: Trace


def binary_segmentation(model: ScoredModel, options: Options) -> SearchResult:
    """Finds several changes by splitting segments in two for as long as the score test rejects."""
    splits = tested_splits(model, options)
    p_values = [split.p_value for split in splits]
    if options.holm:
        p_values = holm(p_values)
    cuts = [Cut(split.index, p_value) for split, p_value in zip(splits, p_values, strict=True)]
    if options.changes is None:
        cuts = [cut for cut, p_value in zip(cuts, p_values, strict=True) if p_value <= options.level]
    return SearchResult(tuple(cuts), splits[0].trace if splits else None)


def tested_splits(model: ScoredModel, options: Options) -> list[Split]:
    """Algorithm 1, largest statistic first. Returns every split tested, or the first `options.changes` splits."""
    min_segment = options.min_segment or int(MIN_SEGMENT_SHARE * model.events)
    waiting = _best_split(model, 0, model.events, min_segment, options.level)
    tested: list[Split] = []
    while waiting and len(tested) != options.changes:
        waiting.sort(key=lambda split: split.statistic)
        split = waiting.pop()
        tested.append(split)
        if options.changes is not None or split.p_value <= options.level:
            waiting += _best_split(model, split.start, split.index, min_segment, options.level)
            waiting += _best_split(model, split.index, split.end, min_segment, options.level)
    return tested


def _best_split(model: ScoredModel, start: int, end: int, min_segment: int, level: float) -> list[Split]:
    """A list of the segment's best split, or an empty list if the segment is too short to split."""
    events = end - start
    edge = margin(model, events, min_segment)
    if 2 * edge > events:
        return []
    statistics = model.score_statistics(start, end)
    best = edge + int(statistics[edge : events - edge + 1].argmax())
    dimension, trim, statistic = model.dimension(start, end), edge / events, float(statistics[best])
    shown = spaced(edge, events - edge, 500)
    trace = Trace(start + shown, statistics[shown], bridge_quantile(level, dimension, trim))
    return [Split(start, end, start + best, statistic, bridge_p_value(statistic, dimension, trim), trace)]
