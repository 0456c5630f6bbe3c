"""Checks on many rows at once, for what no single row shows. Each raises an InputError that names the flag to give."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.layout import (
    EDGE_SIDES,
    FIRST_SECOND,
    MATCHUP,
    RACE_SIDES,
    SCORES,
    TEAM_OPPONENT,
    Layout,
)
from shiftwatch.connectors.reading.rows import Rows
from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR, STARTER, kind_codes, numbers
from shiftwatch.connectors.wire.events import Reading, folded
from shiftwatch.core.event_kind import MATCHES
from shiftwatch.core.status import FINAL

SAMPLE_EVENTS = 20_000
"""The most events that are checked."""
_DOUBTFUL_NAMES = {"na", "nan", "null", "none", "nil", "undefined", "unknown", "deleted", "-", "?", "true", "false"}
"""Names, in lower case, that often stand for a missing account or team, but may be someone's."""
_MIN_DOUBTFUL_EVENTS = 20
_TOP_NAMES = 5
"""Such a name is asked about if it is among this number of a side's commonest, and has the events above."""
_MIN_LEAD = (0.55, 3.0)
"""The first side wins far more than half if it wins this share, and is this number of standard errors above a half."""
_MAX_REUSED_SHARE = 0.1
"""The share of rows that may differ from an earlier one of their id in a way that only a correction explains."""
_MIN_REUSED = 3
_LINEUP_SEPARATORS = ("/", "&", "+", ";", "|")
_PSEUDONYM = r"^[0-9a-f]{32,}$"


def check_events(events: pa.RecordBatch, layout: Layout, reading: Reading) -> None:
    events = events.filter(numbers(events, "status") == FINAL)
    if not len(events):
        return
    if not layout.preset:
        _check_names(events, layout, reading)
    if len(events) > 1 and pc.all(pc.equal(events["outcome"], STARTER)).as_py():
        if len(pc.unique(events["id"])) == len(events):
            raise InputError("no two rows share an event, so nobody is compared; name the race with --map event=COLUMN")
        if not numbers(events, "home").any():
            raise InputError("no starter has a position and has finished; to do without a status, give --map status=")
    is_unordered = layout.preset and layout.preset.data.get("unordered") and not layout.has_time
    if is_unordered and reading.needs_order and ("date", "") not in reading.mapping:
        remedy = "add a column date, or give --map date= if the rows are in order"
        raise InputError(f"it has no dates, and this export is not in time order; {remedy}")


def _check_names(events: pa.RecordBatch, layout: Layout, reading: Reading) -> None:
    fields = dict(layout.fields)
    parties = ("competitor",) if layout.sides in RACE_SIDES else layout.sides
    declared = {old for old, _ in reading.aliases}
    names = []
    for side, party in zip(("first", "second"), parties, strict=False):
        without_ids = events[side].filter(events[f"{side}_id"].is_null())
        counts = pc.value_counts(pc.split_pattern(without_ids, MEMBER_SEPARATOR).flatten())
        names += counts.field("values").to_pylist()
        for entry in counts.take(np.argsort(-counts.field("counts").to_numpy())[:_TOP_NAMES]).to_pylist():
            name = entry["values"]
            if name.lower() in _DOUBTFUL_NAMES and entry["counts"] >= _MIN_DOUBTFUL_EVENTS and name not in declared:
                leave_out = shell_option("--where", f"{fields.get(party, 'COLUMN')}!={name}")
                keep = shell_option("--alias", f"{name}={name}")
                fault = f"{name} is among the commonest names, but may stand for nobody"
                raise InputError(f"{fault}; leave it out with {leave_out}, or keep it with {keep}")
    # Competitors whose names differ only in case are one anyway. An alias to itself says that names are exact.
    if layout.sides != EDGE_SIDES or any(old == new for old, new in reading.aliases):
        return
    spellings: dict[str, str] = {}
    for name in names:
        earlier = spellings.setdefault(folded(name), name)
        if earlier != name:
            apart = shell_option("--alias", f"{name}={name}")
            remedy = f"give --fold-names if all such pairs are, or {apart} if none is"
            raise InputError(f"{earlier} and {name} may be one account; {remedy}")


def check_event_ids(rows: Rows) -> None:
    """Asks about an id that different events share, as the games of a series or the votes on one pair of answers do.

    An event that is sent again is the same, apart from scores that rise or a status.
    """
    layout = rows.layout
    fields = dict(layout.fields)
    if "id" not in fields or "id" in layout.declared or {"status", "finished", "unplayed", "operation"} & fields.keys():
        return
    if layout.sides in (*RACE_SIDES, TEAM_OPPONENT, MATCHUP):
        return

    def cells(names: tuple[str, ...]) -> list[tuple[str, ...]]:
        columns = [rows.column(fields[name])[:SAMPLE_EVENTS].to_pylist() for name in names if name in fields]
        return list(zip(*columns, strict=True)) or [()] * min(len(rows.places), SAMPLE_EVENTS)

    keys = cells(("stream", "id", "game", *layout.sides))
    if len(set(keys)) == len(keys):
        return
    scores = cells(SCORES.get(layout.sides, ()))
    others = cells(("time", "date", "result", "winner") if not scores[0] and "score" not in fields else ())
    versions = defaultdict[tuple[str, ...], list[int]](list)
    reused = 0
    for row, key in enumerate(keys):
        for last in versions[key][-1:]:
            pairs = zip(scores[last], scores[row], strict=True)
            has_fallen = any(
                old.isdecimal() and new.isdecimal() and (len(new), new) < (len(old), old) for old, new in pairs
            )
            reused += has_fallen or others[last] != others[row]
        versions[key].append(row)
    if reused >= max(_MAX_REUSED_SHARE * len(keys), _MIN_REUSED):
        insist = shell_option("--map", f"id={fields['id']}")
        raise InputError(
            f"different events share a value of {fields['id']}; give --map id= if each row is an event, "
            f"or {insist} if later rows replace earlier ones"
        )


def hints(events: pa.RecordBatch, layout: Layout, reading: Reading) -> Iterator[str]:
    """Yields advice on events that are read rightly, but that the model could make more of."""
    if layout.preset and layout.sides == EDGE_SIDES:
        hashed = {pc.all(pc.match_substring_regex(events[side], _PSEUDONYM)).as_py() for side in ("first", "second")}
        if len(hashed) > 1:
            yield "only one end of its edges has pseudonyms, so an account has two names; export it without pseudonyms"
    matches = events.filter((kind_codes(events) == MATCHES.code) & (numbers(events, "status") == FINAL))
    if len(matches) < 2:
        return
    for separator in _LINEUP_SEPARATORS:
        if all(pc.all(pc.match_substring(matches[side], separator)).as_py() for side in ("first", "second")):
            remedy = shell_option("--split", f"first={separator}")
            yield f"a side such as {matches['first'][0]} counts as one name; {remedy} rates its members"
    outcomes = numbers(matches, "outcome")
    won = np.count_nonzero(outcomes == 1)
    decided = np.count_nonzero(outcomes)
    is_lopsided = won >= _MIN_LEAD[0] * decided and 2 * won - decided > _MIN_LEAD[1] * decided**0.5
    if is_lopsided and layout.sides == FIRST_SECOND and not (reading.ignore_home or numbers(matches, "home").any()):
        fields = dict(layout.fields)
        renamed = {"first": "home", "second": "away", "first_score": "home_score", "second_score": "away_score"}
        maps = (shell_option("--map", f"{new}={fields[old]}") for old, new in renamed.items() if old in fields)
        remedy = f"if it is at home, give {' '.join(maps)}"
        yield f"{fields['first']} won {won / decided:.0%} of the decided matches; {remedy}"
