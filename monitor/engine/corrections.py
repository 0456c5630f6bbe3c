"""A match that comes again with its id, its teams and another result. That result replaces the first."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array

Columns = Mapping[str, Array]


class Correction(NamedTuple):
    """After `after` of the batch's new matches, the match at `place` gets this result."""

    after: int
    place: int
    outcome: int
    margin: float


def corrections(known: Columns, start: int, new: Columns, repeats: Columns, lookback: int) -> Iterator[Correction]:
    """`known` are the matches from `start` on, and `new` follow them. One more than `lookback` back is past mending."""
    names, latest = ("keys", "first", "outcomes", "margins"), {}
    end = start + len(known.get("keys", ()))
    for columns, offset in ((known, start), (new, end)):
        rows = np.flatnonzero(np.isin(columns["keys"], repeats["keys"])) if columns else ()
        for row in rows:
            key, first, outcome, margin = (columns[name][row].item() for name in names)
            latest[key] = offset + int(row), first, (outcome, None if margin != margin else margin)
    for after, key, first, outcome, margin in zip(*(repeats[name].tolist() for name in ("after", *names)), strict=True):
        if key not in latest or not 0 < end + after - latest[key][0] <= lookback:
            continue
        place, host, result = latest[key]
        way = 1 if first == host else -1
        if result != (mended := (way * outcome, None if margin != margin else way * margin)):
            latest[key] = place, host, mended
            yield Correction(after, place, way * outcome, way * margin)
