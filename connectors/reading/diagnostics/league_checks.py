"""Finds signs that a whole file of matches is misread: a hidden home side, and a team that has changed its name."""

from collections.abc import Iterator
from difflib import SequenceMatcher

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.layout import FIRST_SECOND, Layout
from shiftwatch.connectors.wire.batch import by_stream, is_plain, numbers
from shiftwatch.core.native.arrays import Ints

MAX_CHECKED_MATCHES = 200_000
"""Only a file's first matches, up to about this number, are checked."""
_MIN_LEAD = (0.55, 3.0)
"""The first side wins far more than half if it wins this share, and is this number of standard errors above a half."""
_MIN_CAREER = 10
"""A team is established after this number of matches. A new name must play as many to have taken its place."""
_MAX_ROUNDS_APART = 3
"""A new name takes a team's place if it starts within this number of rounds of the team's last match."""
_MAX_TURNOVER = 4
"""If more teams than this leave together, the league is too open to tell who replaced whom."""
_MIN_LIKENESS = 0.8
"""Names with this share of their letters in common, in order, are alike."""
_MAX_STREAMS, _MAX_RENAMES = 100, 5
"""The most streams that are checked for new names, and the most names that a warning lists."""


def league_warnings(matches: pa.RecordBatch, layout: Layout) -> Iterator[str]:
    outcomes, fields = numbers(matches, "outcome"), dict(layout.fields)
    won, decided = int((outcomes == 1).sum()), int((outcomes != 0).sum())
    lopsided = won >= _MIN_LEAD[0] * decided and 2 * won - decided > _MIN_LEAD[1] * decided**0.5
    if layout.sides == FIRST_SECOND and lopsided and not numbers(matches, "home").any():
        first, second = (fields[side] for side in layout.sides)
        remedy = f"{shell_option('--map', f'home={first}')} {shell_option('--map', f'away={second}')}"
        lead = f"{first} won {won / decided:.0%} of the decided matches"
        yield f"{lead}, though nobody is at home; if it is, give {remedy}"
    streams = by_stream(matches.filter(is_plain(matches)))[:_MAX_STREAMS]
    if renames := [pair for _, _, own in streams for pair in _renames(own)]:
        options = " ".join(shell_option("--alias", f"{old}={new}") for old, new in renames[:_MAX_RENAMES])
        old, new = renames[0]
        cause = "that may be relegation and promotion, but if a team has only changed its name"
        yield f"{old} stops playing just as {new} starts; {cause}, give {options}"


def _renames(matches: pa.RecordBatch) -> Iterator[tuple[str, str]]:
    """Yields each established team that left for good as a new name came.

    Their names must be alike. Or else they must be the only two to leave and come, in a league that seldom changes.
    """
    order = np.argsort(numbers(matches, "time"), kind="stable")
    encoded = pc.dictionary_encode(pa.concat_arrays([matches["first"], matches["second"]]))
    names, ids = encoded.dictionary.to_pylist(), encoded.indices.to_numpy().reshape(2, -1)[:, order].T.ravel()
    _, firsts, played = np.unique(ids, return_index=True, return_counts=True)
    lasts = len(ids) - 1 - np.unique(ids[::-1], return_index=True)[1]
    reach = _MAX_ROUNDS_APART * int(np.median((lasts - firsts) / np.maximum(played - 1, 1)) + 1)
    leavers = np.flatnonzero((played >= _MIN_CAREER) & (lasts < len(ids) - 2 * reach))
    comers = np.flatnonzero((played >= _MIN_CAREER) & (firsts > 2 * reach))
    seldom = 5 * len(leavers) <= (played >= _MIN_CAREER).sum()
    for old in leavers[np.argsort(lasts[leavers])][:1000].tolist():
        leaving, coming = (
            _near(leavers, lasts, lasts[old], reach),
            _near(comers, firsts, lasts[old] + reach // 2, reach),
        )
        if max(len(leaving), len(coming)) > _MAX_TURNOVER:
            continue
        for new in coming[firsts[coming] > lasts[old]].tolist():
            if (seldom and len(leaving) == len(coming) == 1) or _alike(names[old], names[new], names):
                yield names[old], names[new]


def _near(teams: Ints, places: Ints, place: int, reach: int) -> Ints:
    return np.asarray(teams[np.abs(places[teams] - place) <= reach])


def _alike(old: str, new: str, names: list[str]) -> bool:
    """Whether two names share a word that few others have, or most of their letters outside the common words."""
    shared = set(old.casefold().split()) & set(new.casefold().split())
    common = {word for word in shared if sum(word in name.casefold().split() for name in names) > 2}
    ours, theirs = (" ".join(word for word in name.casefold().split() if word not in common) for name in (old, new))
    return bool(shared - common) or SequenceMatcher(None, ours, theirs).ratio() >= _MIN_LIKENESS
