"""Finds the changepoints of one loaded history, or fits its model, and builds the published result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from shiftwatch.core.models.attachment.diagnostics import dispersions
from shiftwatch.core.models.attachment.drivers import edge_drivers
from shiftwatch.core.models.attachment.goodness import drift, judged_fit
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Choices, Network
from shiftwatch.core.models.attachment.snapshot import fit_snapshot
from shiftwatch.core.models.attachment.tail import fit_tail
from shiftwatch.core.models.bradley_terry.eras import era_finding
from shiftwatch.core.models.bradley_terry.history import LineupHistory, MatchHistory
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.goodness import VERDICTS
from shiftwatch.core.models.mixture.goodness import is_beyond_papers, with_mechanisms
from shiftwatch.core.models.mixture.history import MIN_SEGMENT_EDGES, MixtureHistory
from shiftwatch.core.models.mixture.weights import BLOCK
from shiftwatch.core.models.plackett_luce.eras import change_finding, era_drivers
from shiftwatch.core.models.plackett_luce.history import RaceHistory
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.results import DataError, Finding, Fit, Goodness
from shiftwatch.core.search.interface import Options, Trace
from shiftwatch.core.search.methods import (
    DEFAULT_METHOD,
    Change,
    Segmentation,
    dplr_less_discovery,
    method_for,
    segment,
)
from shiftwatch.core.search.review import clarity, clear_cuts
from shiftwatch.core.signals.league.sentences import league_words
from shiftwatch.core.signals.mechanism.detector import NAME as MECHANISM
from shiftwatch.core.signals.mechanism.sentences import mechanism_words
from shiftwatch.core.signals.model.sentences import network_words
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.offline.ranks import rank_intervals
from shiftwatch.monitor.records.estimates import assessment, drivers, estimates, rounded
from shiftwatch.monitor.settings.options import DetectSettings, FitSettings

_DEGREE_FITS = {"snapshot": fit_snapshot, "tail": fit_tail}
_MAX_EVIDENCE_POINTS = 500
_Part = tuple[int, int, Fit]
"""A segment's start, end and fit."""


@dataclass(frozen=True)
class Analysis:
    """The outcome of detect or fit. --json prints `result`, and the other fields are for the report."""

    loaded: Loaded
    result: dict[str, Any]
    segments: tuple[_Part, ...]
    trace: Trace | None = None


History = EdgeHistory | MatchHistory | RaceHistory


def history_of(loaded: Loaded) -> History:
    if isinstance(data := loaded.data, Matches):
        return MatchHistory(data) if data.lineups is None else LineupHistory(data)
    return RaceHistory(data) if isinstance(data, Races) else EdgeHistory(data)


def mixture_of(loaded: Loaded) -> MixtureHistory | None:
    return MixtureHistory(loaded.first, loaded.second, loaded.data) if isinstance(loaded.data, Choices) else None


def detect(loaded: Loaded, settings: DetectSettings) -> Analysis:
    """Splits a history into segments with the search that --method names."""
    warnings = _check_contexts(loaded, settings)
    name, history = settings.method or DEFAULT_METHOD, history_of(loaded)
    method = method_for(name, loaded.model)
    # Only the default method allows for overdispersion. The others stay as published, to reproduce the papers' results.
    if name == DEFAULT_METHOD and isinstance(history, EdgeHistory):
        history.dispersions = dispersions(history)
        if settings.changes is None:
            (network := Network(loaded.model == "directed")).add(loaded.first, loaded.second)
            history.discovery, method = (network.censuses, 0), replace(method, search=dplr_less_discovery)
        if (most := history.dispersions.max()) > 1:
            noise = f"the edges are {most:.1f} times noisier than the model"
            warnings.append(f"{noise}; evidence and intervals allow for it")
    options = Options(
        settings.changes,
        settings.min_segment,
        settings.window,
        settings.cross_validate,
        not settings.no_holm,
        settings.level,
    )
    found = segment(history, method, options)
    mixture = mixture_of(loaded)
    if mixture and name == DEFAULT_METHOD and settings.changes is None:
        found = _with_shifts(found, history, mixture, max(settings.min_segment or 0, MIN_SEGMENT_EDGES))
    segments = _assessed(history, mixture, found.segments)
    changepoints = [
        _changepoint(loaded, history, mixture, c, *segments[k : k + 2]) for k, c in enumerate(found.changes)
    ]
    warnings += [*found.warnings, *_segment_warnings([fit for *_, fit in found.segments])]
    body = {"changepoints": changepoints, "segments": [segment_body(loaded, *part) for part in segments]}
    body |= assessment(Fit(goodness=_worst(segments)))
    body["evidence"] = _evidence(loaded, found.trace) if found.trace else []
    return Analysis(loaded, _result(loaded, name, body, warnings), segments, found.trace)


def _segment_warnings(fits: list[Fit]) -> Iterator[str]:
    """Each warning once. Unless it is of all the segments, it names its own."""
    for warning in dict.fromkeys(warning for fit in fits for warning in fit.warnings):
        places = [str(number) for number, fit in enumerate(fits, 1) if warning in fit.warnings]
        where = f"in segment{'s' if len(places) > 1 else ''} {', '.join(places)}, "
        yield warning if len(places) == len(fits) else where + warning


def fit(loaded: Loaded, settings: FitSettings) -> Analysis:
    """Estimates the model's parameters from the whole history, by maximum likelihood or from the final degrees."""
    warnings = _check_contexts(loaded, settings)
    name, events = settings.method or "mle", len(loaded.times)
    if name == "mle":
        history = history_of(loaded)
        ((_, _, found),) = _assessed(history, mixture_of(loaded), [(0, events, history.fit(0, events))])
    elif name in _DEGREE_FITS and loaded.model == "directed":
        found = _DEGREE_FITS[name](loaded.first, loaded.second)
    else:
        choices = "mle, snapshot or tail" if loaded.model == "directed" else "mle"
        raise DataError(f"the method {name} cannot fit the {loaded.model} model; choose {choices}")
    body: dict[str, Any] = {"estimates": estimates(found, loaded.names), **assessment(found)}
    if found.strengths:
        body["ranks"] = rank_intervals(found.strengths, loaded.names)
    result = _result(loaded, name, body, [*found.warnings, *warnings])
    return Analysis(loaded, result, ((0, events, found),))


def segment_body(loaded: Loaded, start: int, end: int, found: Fit) -> dict[str, Any]:
    """Returns a segment as the result lists it."""
    times = {"start_time": loaded.time(start), "end_time": loaded.time(end)}
    return {"start": start, "end": end, **times, "estimates": estimates(found, loaded.names), **assessment(found)}


def _with_shifts(found: Segmentation, history: History, mixture: MixtureHistory, shortest: int) -> Segmentation:
    """Adds the changes of mechanism that the search passed over, and marks those of its own that are such changes."""
    changes = list(found.changes)
    for start, end, _ in found.segments:
        cuts = clear_cuts(mixture.shifts, start, end, shortest, mixture.around)
        changes += [Change(position, None, (MECHANISM,)) for position in cuts]
    changes.sort(key=lambda change: change.position.index)
    bounds = [0, *(change.position.index for change in changes), history.events]
    for k, change in enumerate(changes):
        start, cut, end = bounds[k : k + 3]
        shift = None if MECHANISM in change.signals else mixture.shift_near(cut)
        if not shift or min(shift.index - start, end - shift.index) < 2 * BLOCK:
            continue
        sides = mixture.around(start, shift.index, end)
        if is_beyond_papers(*sides) and clarity(*sides) > 0:
            # The mixture fits such edges better, and so places the change better.
            changes[k] = replace(change, position=shift, signals=(MECHANISM, *change.signals))
            bounds[k + 1] = shift.index
    segments = tuple((start, end, history.fit(start, end)) for start, end in pairwise(bounds))
    return replace(found, changes=tuple(changes), segments=segments)


def _assessed(history: History, mixture: MixtureHistory | None, segments: Sequence[_Part]) -> tuple[_Part, ...]:
    """Gives segments of edges their mechanisms, a verdict, and intervals that allow for their noise."""
    if not (mixture and isinstance(history, EdgeHistory)):
        return tuple(segments)
    assessed = []
    for start, end, _ in segments:
        judged = judged_fit(history.row(start, end), np.maximum(history.dispersions, drift(history.rows, start, end)))
        assessed.append((start, end, with_mechanisms(judged, mixture.totals.shares(start, end))))
    return tuple(assessed)


def _worst(segments: Sequence[_Part]) -> Goodness:
    """The verdict on the segment that the model fits worst. Of equals, the longest is taken."""
    judged = [
        (end - start, number, own.goodness) for number, (start, end, own) in enumerate(segments, 1) if own.goodness
    ]
    _, number, worst = max(judged, key=lambda item: (VERDICTS.index(item[2].verdict), item[0]))
    if worst.verdict == "good" or len(segments) == 1:
        return worst
    return replace(worst, reason=f"It is worst in segment {number}. {worst.reason}")


def _check_contexts(loaded: Loaded, settings: FitSettings) -> list[str]:
    """The papers' models have no contexts. So several are refused, unless ratings will use them. Returns warnings."""
    contexts = loaded.columns.get("contexts", np.zeros(0))
    if (contexts == contexts[:1]).all():
        return []
    if settings.report or settings.ratings:
        return ["the strengths are over all contexts, and only the ratings tell them apart"]
    raise DataError(
        "this model has no contexts; give --map context= to pool them, or --where COLUMN=VALUE to choose one. "
        "watch has ratings by context"
    )


def _evidence(loaded: Loaded, trace: Trace) -> list[dict[str, Any]]:
    """The search's statistic. A long one is thinned to its highest value in each stretch."""
    values = np.nan_to_num(trace.values)
    stretches = np.array_split(np.arange(len(values)), min(max(len(values), 1), _MAX_EVIDENCE_POINTS))
    peaks = [own[values[own].argmax()] for own in stretches if len(own)]
    points = zip(trace.positions[peaks].tolist(), values[peaks].tolist(), strict=True)
    return [{"index": index, "time": loaded.time(index), "value": rounded(value)} for index, value in points]


def _result(loaded: Loaded, method: str, body: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    head = {"stream": loaded.stream, "model": loaded.model, "method": method, "events": len(loaded.times)}
    return {**head, **body, "warnings": warnings}


def _changepoint(
    loaded: Loaded,
    history: History,
    mixture: MixtureHistory | None,
    change: Change,
    left: _Part,
    right: _Part,
) -> dict[str, Any]:
    """Returns a changepoint as the result lists it, given the segments on either side."""
    (start, cut, before), (_, end, after), position = left, right, change.position
    if isinstance(history, MatchHistory):
        finding = era_finding(history, change.position, change.signals, left, right)
    elif isinstance(history, RaceHistory):
        finding = change_finding(history, position, start, end)
        finding = replace(finding, drivers=era_drivers(history, finding, left, right))
    else:
        movers = edge_drivers(loaded.first[start:end], loaded.second[start:end], cut - start)
        finding = Finding(position, 0.0, change.signals, *movers, history.spreads(start, cut, end))
    if not mixture:
        summary = league_words(finding, loaded.names)
    elif MECHANISM in finding.signals:
        # The mechanisms explain the papers' parameters, and one account's rise or fall may explain both.
        account = [network_words(replace(finding, signals=()), before, after, loaded.names)] if finding.lead else []
        summary = " ".join([*account, mechanism_words(*mixture.around(start, cut, end))])
    else:
        summary = network_words(finding, before, after, loaded.names)
    return {
        "index": cut,
        "interval": [position.low, position.high],
        "time": loaded.time(cut),
        "interval_time": [loaded.time(position.low), loaded.time(position.high)],
        "p_value": change.p_value,
        "signals": list(finding.signals),
        "drivers": drivers(finding.drivers, loaded.names),
        "top_accounts": drivers(finding.top_accounts, loaded.names),
        "summary": summary,
    }
