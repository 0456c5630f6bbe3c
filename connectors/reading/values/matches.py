"""Converts rows of results to matches, with the home side first."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from math import nan
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.aliases import name_key
from shiftwatch.connectors.reading.layout import (
    HOME_AWAY,
    MATCHUP,
    PARTY_IDS,
    SCORES,
    TEAM_OPPONENT,
    WIN_FLAGS,
    WINNER_LOSER,
)
from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.reading.values.contests import joined_with, statuses_of
from shiftwatch.connectors.reading.values.lineups import lineup_separator, lineups_of
from shiftwatch.connectors.reading.values.lists import has_brackets
from shiftwatch.connectors.reading.values.names import UNDECIDED, ids_of, names_of, renamed, skip_placeholders
from shiftwatch.connectors.reading.values.results import AWAY, HOME, NEUTRAL, UNPLAYED
from shiftwatch.connectors.reading.values.statuses import AWARDED
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading, parsed_flag
from shiftwatch.core.native.arrays import Array, Flags
from shiftwatch.core.status import FINAL, UNSCORED, VOID
from shiftwatch.core.units import NO_TIME

GamesSeen = Counter[tuple[str, bool]]
"""The number of times that each game of a game log has been seen from each side."""
_NAMES_FIRST, _NAMES_SECOND = "\1", "\2"
"""These replace a cell that names the first or the second side."""
_PLACE_NAMES = ("venue", "location", "site")
"""Columns of these names may hold the name or the number of a ground."""


def matches_of(checker: RowChecker, reading: Reading, shared: Mapping[str, Any], seen: GamesSeen) -> dict[str, Any]:
    """Reads the rows as matches, and rejects those that are invalid. `shared` has the columns of any kind of event.

    Returns the further columns of a batch.
    """
    sides = checker.rows.layout.sides
    statuses = np.where(shared["status"] == FINAL, statuses_of(checker, reading), shared["status"])
    is_final = np.isnan(statuses) | np.isin(statuses, (FINAL, AWARDED))
    if question := checker.rows.layout.question:
        checker.reject(is_final & ~np.isnan(statuses), "missing_field", None, lambda _: (question, ""))
    one, other, venues = _sides(checker)
    for cells in (one, other):
        skip_placeholders(checker, cells, reading)
    outcomes, margins = _results(checker, (one, other), reading, is_final, statuses)
    no_result = np.where(np.isnan(outcomes) & np.isnan(statuses), UNSCORED, VOID)
    statuses = np.where(is_final, np.where(np.isfinite(outcomes), FINAL, no_result), statuses)
    for cells in (one, other):
        checker.skip(as_mask(pc.is_in(cells, UNDECIDED)) & (statuses != FINAL), "placeholder")
    if lineup_separator(reading) or has_brackets(one) or has_brackets(other):
        first, second = lineups_of(checker, (one, other), reading)
    else:
        first = renamed(names_of(checker, sides[0], reading, one), reading)
        second = renamed(names_of(checker, sides[-1], reading, other), reading)
    first_id = ids_of(checker, sides[0], one, reading)
    second_id = ids_of(checker, sides[-1], other, reading)
    is_same = pc.coalesce(pc.equal(first_id, second_id), pc.equal(pc.utf8_lower(first), pc.utf8_lower(second)))
    same_team = f"{' and '.join(sides)} are the same; expected two teams"
    checker.reject(as_mask(is_same), "invalid_result", None, lambda _: (same_team, ""))

    swapped = venues == AWAY
    if sides in (TEAM_OPPONENT, MATCHUP):
        # On neutral ground the sides are ordered by name, so that a game's two rows come out the same.
        swapped |= (venues == NEUTRAL) & as_mask(pc.greater(first, second))
    sign = np.where(swapped, -1, 1)
    is_final = statuses == FINAL
    columns = {
        "first": pc.if_else(swapped, second, first),
        "second": pc.if_else(swapped, first, second),
        "first_id": pc.if_else(swapped, second_id, first_id),
        "second_id": pc.if_else(swapped, first_id, second_id),
        "outcome": (sign * np.where(is_final, outcomes, 0)).astype(np.int8),
        "margin": np.where(is_final & np.isfinite(margins), sign * margins.clip(-1e15, 1e15), nan).astype(np.float32),
        "home": ((venues != NEUTRAL) & (not reading.ignore_home)).astype(np.int8),
        "status": statuses.astype(np.int8),
        "id": joined_with(checker, shared["id"], "game"),
    }
    if sides in (TEAM_OPPONENT, MATCHUP) and columns["id"].null_count and ("id", "") not in reading.mapping:
        columns["id"] = _game_ids(checker, reading, columns | {"time": shared["time"]}, swapped, seen)
    return columns


def _sides(checker: RowChecker) -> tuple[pa.StringArray, pa.StringArray, Array]:
    """Returns the two sides' cells, and the first side's venue."""
    layout = checker.rows.layout
    one = checker.text(layout.sides[0])
    other = checker.text(layout.sides[-1])
    venues = np.full(checker.count, nan)
    if "venue" in checker.fields:
        cells = checker.words("venue")
        named = pc.if_else(pc.equal(cells, one), "home", pc.if_else(pc.equal(cells, other), "away", cells))
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(results.VENUES.keys())), cells, named)
        key = name_key(checker.fields["venue"])
        if "venue" not in layout.declared and (key in _PLACE_NAMES or key.startswith("unnamed")):
            venues = checker.numbers("venue", partial(results.venue, flags_too=False), None, cells)
        else:
            venues = checker.numbers("venue", results.venue, "invalid_result", cells)
    if layout.sides in (TEAM_OPPONENT, MATCHUP):
        parts, codes = checker.distinct("", other, results.matchup, None)
        lefts, rights, marks = zip(*parts, strict=True)
        venues = np.where(np.isnan(venues), np.array(marks)[codes], venues)
        one = pa.array(lefts).take(codes) if layout.sides == MATCHUP else one
        other = pa.array(rights).take(codes)
    if layout.sides == HOME_AWAY:
        venues = np.where(venues == NEUTRAL, NEUTRAL, HOME)
    else:
        venues = np.where(np.isnan(venues), HOME if layout.blank_is_home else NEUTRAL, venues)
    return one, other, np.where(checker.numbers("neutral", parsed_flag, "invalid_result") == 1, NEUTRAL, venues)


def _results(
    checker: RowChecker, sides: tuple[pa.StringArray, ...], reading: Reading, is_final: Flags, statuses: Array
) -> tuple[Array, Array]:
    """Returns each outcome for the first side, which may be NaN or UNPLAYED, and each margin.

    A stated winner beats the scores, which then give no margin. A shoot-out is a draw.
    """
    margins = _margins(checker, is_final)
    by_scores = np.where(np.isfinite(margins), np.sign(margins), margins)
    if checker.rows.layout.sides == WINNER_LOSER:
        outcomes = np.where(margins == UNPLAYED, UNPLAYED, margins != 0)
        margins = np.abs(margins)
    else:
        stated = _stated_outcomes(checker, sides, reading, is_final, has_scores=np.isfinite(margins))
        outcomes = np.where(np.isnan(stated) | (margins == UNPLAYED), by_scores, stated)
        if "winner" in checker.fields:
            has_no_winner = np.isnan(stated) & as_mask(pc.equal(checker.words("winner"), ""))
            outcomes[has_no_winner & np.isnan(statuses) & (np.abs(by_scores) == 1)] = UNPLAYED
    is_shootout = checker.numbers("shootout", parsed_flag, None) == 1
    for field in {*SCORES[checker.rows.layout.sides]} & checker.fields.keys():
        is_shootout |= (margins == 0) & as_mask(pc.match_substring(checker.text(field), "("))
    is_flagged_draw = checker.numbers("draw", parsed_flag, None if _has_scores(checker) else "invalid_result") == 1
    outcomes[is_shootout & np.isfinite(outcomes) | is_flagged_draw & (outcomes != UNPLAYED)] = 0
    margins = np.where(is_shootout, 0, margins)
    return outcomes, np.where((np.sign(margins) == outcomes) & (statuses != AWARDED), margins, nan)


def _has_scores(checker: RowChecker) -> bool:
    sides = checker.rows.layout.sides
    return sides != WINNER_LOSER and bool({"score", *SCORES[sides]} & checker.fields.keys())


def _margins(checker: RowChecker, is_final: Flags) -> Array:
    """Returns the first side's score less the second's: NaN without scores, or UNPLAYED."""
    layout = checker.rows.layout
    fields = SCORES[layout.sides] if SCORES[layout.sides][0] in checker.fields else ("score",)
    # Beside a winner, a column named score may be anything, such as the games of each set.
    is_aside = layout.sides == WINNER_LOSER or (fields == ("score",) and {"result", "winner"} & checker.fields.keys())
    reason = None if is_aside and fields[0] not in layout.declared else "invalid_score"
    if fields == ("score",):
        return checker.numbers("score", results.scoreline, reason, among=is_final)
    ours, theirs = (checker.numbers(field, results.score, reason, among=is_final) for field in fields)
    # Brackets and ladders write a forfeit as -1.
    forfeited = (np.minimum(ours, theirs) == -1) & (np.maximum(ours, theirs) <= 0)
    unplayed = (np.fmax(ours, theirs) == UNPLAYED) | forfeited
    if reason:
        one_sided = (np.isnan(ours) != np.isnan(theirs)) & ~unplayed & is_final
        checker.reject(one_sided, reason, None, lambda _: ("only one side has a score", ""))
    return np.where(unplayed, UNPLAYED, np.where(unplayed, 0, ours) - theirs)


def _stated_outcomes(
    checker: RowChecker, sides: tuple[pa.StringArray, ...], reading: Reading, is_final: Flags, has_scores: Flags
) -> Array:
    """Returns each outcome from the flags for a win, the result column or the winner column. The first to tell counts.

    Beside scores, a code that could mean another side tells nothing.
    """
    layout = checker.rows.layout
    outcomes = np.full(checker.count, nan)
    if WIN_FLAGS[0] in checker.fields:
        first, second = (
            checker.numbers(field, parsed_flag, None if has_scores.all() else "invalid_result") for field in WIN_FLAGS
        )
        outcomes = np.where(first != second, first - second, nan)
    words = {_NAMES_FIRST: 1, _NAMES_SECOND: -1} | dict(reading.results)
    unclear = None if reading.results else results.unclear_codes(layout.sides)
    fields = [field for field in ("result", "winner") if field in checker.fields]
    for field in fields:
        cells = checker.words(field)
        for side, names, mark in zip(
            (layout.sides[0], layout.sides[-1]), sides, (_NAMES_FIRST, _NAMES_SECOND), strict=True
        ):
            known = [pc.utf8_trim_whitespace(pc.utf8_ltrim(names, NOT_TEXT))]
            known += [checker.words(PARTY_IDS[side])] if PARTY_IDS.get(side) in checker.fields else []
            for own in known:
                cells = pc.if_else(
                    pc.and_(pc.equal(pc.utf8_lower(cells), pc.utf8_lower(own)), pc.not_equal(own, "")), mark, cells
                )
        if field == "result":
            # A team named A cannot be told from the code for an away win.
            is_code = pc.is_in(pc.utf8_lower(checker.words(field)), pa.array(["h", "d", "a", "w", "l", "x"]))
            is_name = pc.is_in(cells, pa.array([_NAMES_FIRST, _NAMES_SECOND]))
            cells = pc.if_else(as_mask(pc.and_(is_code, is_name)) & has_scores, "", cells)
        must_tell = is_final & np.isnan(outcomes) & (~has_scores | (field == "winner"))
        reason = "invalid_result" if field == fields[-1] else None
        if unclear:
            is_unclear = checker.numbers(field, lambda cell: bool(unclear.fullmatch(cell.lower())), None, cells) == 1
            cells = pc.if_else(is_unclear & has_scores, "", cells)
        stated = checker.numbers(field, partial(results.result, words=words), reason, cells, must_tell)
        outcomes = np.where(np.isnan(outcomes), stated, outcomes)
    return outcomes


def _game_ids(
    checker: RowChecker, reading: Reading, columns: Mapping[str, Any], swapped: Flags, seen: GamesSeen
) -> pa.StringArray:
    """Makes up the missing ids, so that a game's two rows share one. A second game like it gets another."""
    is_undated = (columns["time"] == NO_TIME) & as_mask(columns["id"].is_null())
    fault = (
        "it has no date and no id, so a game that has a row for each team would count twice; "
        "give --map id=COLUMN, or --map id= if each row is a game of its own"
    )
    # A score or a winner beside "A vs. B" is the game's, and not one team's.
    is_log = checker.rows.layout.sides == TEAM_OPPONENT or not {"score", "winner"} & checker.fields.keys()
    checker.reject(is_undated & is_log & reading.asks, "ambiguous", "id", lambda _: (fault, ""))
    ids = []
    values = [columns[name].tolist() for name in ("time", "first", "second", "outcome")]
    for usable, is_swapped, *game in zip(
        checker.usable, swapped, *values, (columns["margin"] + 0.0).tolist(), strict=True
    ):
        key = repr(game)
        seen[key, is_swapped] += bool(usable)
        ids.append(f"{key} {seen[key, is_swapped]}")
    return pc.coalesce(columns["id"], pa.array(ids, pa.string(), mask=is_undated))
