"""Finds corrections: matches sent again with the same id and teams but another result, which replaces the first."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.league.detector import FormDetector

Columns = Mapping[str, Array]


class Correction(NamedTuple):
    """A new result for the match at index `place`, to apply once `after` of the batch's new matches have been added."""

    after: int
    place: int
    outcome: int
    margin: float


def corrections(known: Columns, start: int, new: Columns, repeats: Columns, lookback: int) -> Iterator[Correction]:
    """Yields a correction for each of the `repeats` whose result differs from that match's latest result.

    `known` holds the matches from index `start` on, and `new` follows them. A match that is more than `lookback`
    matches old is not corrected.
    """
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
        place, original_first, result = latest[key]
        sign = 1 if first == original_first else -1
        if result != (corrected := (sign * outcome, None if margin != margin else sign * margin)):
            latest[key] = place, original_first, corrected
            yield Correction(after, place, sign * outcome, sign * margin)


def correct(detectors: DetectorSet, place: int, outcome: int, margin: float) -> None:
    """Changes the result of the buffered match at index `place`. Later fits use it, and the ratings adjust."""
    outcomes = detectors.buffer.get("outcomes", place, place + 1)
    margins = detectors.buffer.get("margins", place, place + 1)
    form = detectors.find(FormDetector)
    if form:
        detectors.call(form, lambda: form.correct(place, (int(outcomes[0]), float(margins[0])), (outcome, margin)))
    outcomes[0] = outcome
    margins[0] = margin
