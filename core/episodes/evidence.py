"""Helpers that build an alert's evidence: its chart and its example events.

They read only events before the alert, so the result does not depend on how the events were batched.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from shiftwatch.core.episodes.outputs import EventsBehind, Evidence
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ints, Table
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER, EventBuffer
from shiftwatch.core.units import SECOND

CHART_POINTS = 48
"""The number of bins that a chart aims for."""
MIN_EDGES_BEFORE = 600
"""The fewest edges that a chart shows before a change, if the buffer holds them."""
SHARE_TITLES = {
    "target": ("Share of edges that went to {name}", "Sent it most"),
    "source": ("Share of edges that {name} sent", "Got most from it"),
}
"""By an account's role: the titles of its chart and of its list of parties."""
MAX_EXAMPLES = 5
"""The most example events in an alert's evidence."""
MAX_PARTIES = 5
"""The most accounts listed in an alert's evidence."""
MAX_EVENTS_BEHIND = 5000
"""The most events that are kept with an alert."""
_MAX_SAMPLED = 2000
"""The most events, on each side of an alert's start, from which the shares of kept values are estimated."""
_GAP_MARGIN = 4
"""A member's edge is one of its group's within this multiple of the gap that nine in ten known acts keep to."""
_EXAMPLE_COLUMNS = ("first", "second", "lineups", "outcomes", "margins")
"""The buffer's columns that an example event shows besides its date, where the buffer has them."""
_ACT_COLUMNS = {"times": "time", "first": "source", "second": "target"}


def bounds_around(buffer: EventBuffer, start: int, now: int, min_before: int, points: int = CHART_POINTS) -> Ints:
    """The boundaries of about `points` bins of nearly equal length, from well before `start` until `now`.

    At least `min_before` events precede `start`, and `start` is a boundary, as far as the buffer reaches back.
    """
    begin = max(start - max(2 * (now - start), min_before), buffer.oldest_index(now))
    start = min(max(start, begin), now)
    width = max((now - begin) // points, 1)
    parts = max((now - start) // width, 1)
    later = start + np.arange(now == start, parts + 1) * (now - start) // parts
    return np.concatenate([np.arange(start - (start - begin) // width * width, start, width), later])


def means(values: Array, bounds: Ints) -> Floats:
    """The mean of `values` in each bin. `values[0]` belongs to the event at `bounds[0]`."""
    return np.asarray(np.add.reduceat(values, bounds[:-1] - bounds[0], dtype=np.float64) / (bounds[1:] - bounds[:-1]))


def times_at(buffer: EventBuffer, indices: Ints, now: int) -> Ints:
    """The dates of buffered events. An index of `now` gives the last event's."""
    return buffer.dates(np.minimum(indices, now - 1), now)


def matching_examples(matching: Flags, cut: int) -> Ints:
    """The positions of the matching edges since `cut`. If there are none, as in a silence, the last ones before."""
    since = cut + matching[cut:].nonzero()[0]
    return since if len(since) else matching.nonzero()[0][-MIN_EDGES_BEFORE:]


def examples(buffer: EventBuffer, indices: Ints, now: int) -> dict[str, list[Any]]:
    """The columns of the first of the events at `indices`. A record shows a few, evenly spaced."""
    oldest = buffer.oldest_index(now)
    chosen = indices[:MAX_EVENTS_BEHIND] - oldest
    columns = [name for name in _EXAMPLE_COLUMNS if name in buffer.storage.columns]
    dates = {"times": buffer.dates(chosen + oldest, now).tolist()}
    return dates | {name: buffer.get(name, oldest, now)[chosen].tolist() for name in columns}


def with_edges(evidence: Evidence, buffer: EventBuffer, indices: Ints, now: int) -> Evidence:
    """Adds the edges at `indices` as the events behind an alert, and a few of them as its examples."""
    assert isinstance(buffer, EdgeBuffer)
    oldest = buffer.oldest_index(now)
    listed = indices[:MAX_EVENTS_BEHIND]
    start = int(indices[0]) if len(indices) else oldest
    before = np.arange(max(start - max(now - start, MAX_EVENTS_BEHIND), oldest), start)
    behind = EventsBehind(
        indices=listed,
        times=buffer.dates(listed, now),
        first=buffer.get("first", oldest, now)[listed - oldest],
        second=buffer.get("second", oldest, now)[listed - oldest],
        kept=buffer.kept.texts(listed),
        kept_during=buffer.kept.texts(evenly(indices, _MAX_SAMPLED)),
        kept_before=buffer.kept.texts(evenly(before, _MAX_SAMPLED)),
    )
    shown = evenly(indices, MAX_EXAMPLES)
    return replace(evidence, events=examples(buffer, shown, now), examples_kept=buffer.kept.texts(shown), behind=behind)


def with_acts(evidence: Evidence, buffer: EventBuffer, indices: Ints, acts: Table, total: int, now: int) -> Evidence:
    """Like `with_edges`, for a group. `indices` are its members' edges, and `acts` the latest of its `total` acts.

    Of the edges before those, the ones that were as close to another member's stand in for its earlier acts.
    """
    assert isinstance(buffer, EdgeBuffer)
    oldest = buffer.oldest_index(now)
    sources, targets, times = (buffer.get(name, oldest, now)[indices - oldest] for name in ("first", "second", "times"))
    since = acts["time"].min(initial=NEVER)
    rows = np.flatnonzero((times >= since) & np.isin(targets, acts["target"]))
    edges = list(zip(times[rows].tolist(), sources[rows].tolist(), targets[rows].tolist(), strict=True))
    known = set(acts.tolist())
    is_act = np.zeros(len(indices), np.bool_)
    is_act[rows] = [edge in known for edge in edges]
    gaps = _gaps_to_others(acts["source"], acts["target"], acts["time"]) if total > len(acts) else np.zeros(0)
    if np.isfinite(gaps).any():
        reach = _GAP_MARGIN * np.quantile(gaps[np.isfinite(gaps)], 0.9) + SECOND
        is_act |= (times <= since) & (_gaps_to_others(sources, targets, times) <= reach)
    evidence = with_edges(evidence, buffer, indices[is_act], now)
    index_of = dict(zip(edges, indices[rows].tolist(), strict=True))
    of_acts = np.array([index_of.get(act, -1) for act in acts.tolist()], np.int64)
    shown = evenly(np.arange(len(acts)), MAX_EXAMPLES)
    return replace(
        evidence,
        events={name: acts[own][shown].tolist() for name, own in _ACT_COLUMNS.items()},
        examples_kept=buffer.kept.texts(of_acts[shown]),
        acts=acts,
        acts_kept=buffer.kept.texts(of_acts) if buffer.kept.size else None,
    )


def _gaps_to_others(sources: Array, targets: Array, times: Array) -> Floats:
    """For each edge, the time to the nearest one just before or after it with its target and another source."""
    order = np.lexsort((times, targets))
    is_pair = (np.diff(targets[order]) == 0) & (np.diff(sources[order]) != 0)
    steps = np.where(is_pair, np.diff(times[order].astype(np.float64)), np.inf)
    gaps = np.full(len(order), np.inf)
    gaps[order[1:]] = steps
    gaps[order[:-1]] = np.minimum(gaps[order[:-1]], steps)
    return gaps


def evenly(indices: Ints, most: int) -> Ints:
    count = min(len(indices), most)
    return indices[np.arange(count) * (len(indices) - 1) // max(count - 1, 1)]
