"""Advice for a user whose columns are not understood. No advice contradicts the columns' values."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.columns.aliases import TIME_WORDS, name_key
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.layout import EDGE_SIDES, FIRST_SECOND, SCORES, SIDES, STARTER_FIELDS, WINNER_LOSER
from shiftwatch.connectors.reading.values.results import unfinished
from shiftwatch.core.event_kind import EDGES, MATCHES, RACES, EventKind

_SPORT = re.compile("team|player|score|goal|pts|points|winner|loser|home|away|opponent|result|match|game|season")
_WEIGHT = re.compile("(edge)?weights?|count")
_MAX_LISTED = 40
"""The most columns that a message names."""


def listed(columns: Sequence[str]) -> str:
    """Names the columns, for a message."""
    more = f" and {len(columns) - _MAX_LISTED} more" if len(columns) > _MAX_LISTED else ""
    return f"the columns {', '.join(column[:60] for column in columns[:_MAX_LISTED]) or '(none)'}{more}"


def maps(fields: Mapping[str, str]) -> str:
    """Formats fields and their columns as --map options."""
    return " ".join(shell_option("--map", f"{field}={column}") for field, column in fields.items())


def for_unknown_names(
    columns: Sequence[str], known: Mapping[str, str], profile: Profile, kind: EventKind | None
) -> str:
    """Returns the error for columns that give no layout. `known` holds the fields that do have a column."""
    if kind is RACES or (not kind and {"competitor", "position"} <= known.keys()):
        missing = [field for field in STARTER_FIELDS if field not in known]
        guess = dict.fromkeys(missing, "COLUMN")
        return f"found no {' or '.join(missing)} of a race among {listed(columns)}; say where with {maps(guess)}"
    edge_columns = (known.get("source"), known.get("target"))
    sport_words = any(_SPORT.search(name_key(column)) for column in columns if column not in edge_columns)
    named = next((sides for sides in SIDES[1:-1] if all(side in known for side in sides)), None)
    pair = (known[named[0]], known[named[1]]) if named else profile.sides()
    outcome = _outcome_columns(pair, profile, named or FIRST_SECOND) if pair else {}
    edge = any(side in known for side in EDGE_SIDES) and not sport_words
    sport = kind is MATCHES or (not kind and not edge and (sport_words or bool(outcome)))
    if not sport:
        missing = [side for side in EDGE_SIDES if side not in known]
        examples = pair if pair and len(missing) == 2 else ["COLUMN"] * len(missing)
        guess = dict(zip(missing, examples, strict=True))
        return f"found no {' or '.join(missing)} among {listed(columns)}; say where with {maps(guess)}"
    if pair and outcome:
        guess = ({} if named else dict(zip(FIRST_SECOND, pair, strict=True))) | outcome
        return f"these look like matches, but it is not plain how to read {listed(columns)}; try {maps(guess)}"
    if pair:
        guess = dict(zip(WINNER_LOSER, pair, strict=True))
        return f"found no result among {listed(columns)}; if {pair[0]} always won, give {maps(guess)}"
    sides = max(SIDES[1:-1], key=lambda sides: sum(side in known for side in sides))
    missing = [field for field in (*sides, *(SCORES[sides] if sides != WINNER_LOSER else ())) if field not in known]
    guess = dict.fromkeys(missing, "COLUMN")
    return f"found no {' or '.join(missing)} among {listed(columns)}; say where with {maps(guess)}"


def for_no_header(profile: Profile, kind: EventKind | None) -> list[list[str]]:
    """Returns the lists of column names that a headerless table's values allow, the likeliest first."""
    columns = list(profile.cells)
    # Ids in the first two columns can look like Unix times.
    ids = columns[:2] if all(map(profile.numbers, columns[:2])) else []
    time = next((column for column in reversed(columns) if profile.times(column) and column not in ids), None)
    rest = [column for column in columns if column != time]
    pair = profile.sides() if len(rest) > 2 and not all(map(profile.numbers, rest)) else None
    if not (pair := pair or (len(rest) > 1 and (rest[0], rest[1])) or None):
        return []
    outcome = _outcome_columns(pair, profile, FIRST_SECOND) if kind is not EDGES else {}
    has_outcome = outcome and (kind or not profile.numbers(pair[0]))
    sides = FIRST_SECOND if has_outcome else WINNER_LOSER if kind is MATCHES else EDGE_SIDES
    names = dict(zip(pair, sides, strict=True)) | ({time: "time"} if time else {})
    names |= {column: field for field, column in outcome.items() if sides == FIRST_SECOND}
    number = next((column for column in columns if column not in names and profile.numbers(column)), None)
    options = [names]
    if number and sides == EDGE_SIDES:
        options = [names | {number: "weight"}]
        stamps = [float(cell) for cell in profile.values(number) if cell.replace(".", "", 1).isdecimal()]
        options += [names | {number: "time"}] * (not time and stamps == sorted(stamps))
    return [[option.get(column, f"extra{k}") for k, column in enumerate(columns, 1)] for option in options]


def for_unused_columns(
    columns: Sequence[str],
    chosen: Mapping[str, str],
    guessed: Collection[str],
    mapped: Mapping[str, str],
    profile: Profile,
    open_ended: bool,
) -> Iterator[str]:
    """Yields a warning for each of the unused `columns` that seems to matter, such as a weight or a time."""
    timed = any((field in chosen and field not in guessed) or field in mapped for field in ("time", "date"))
    for column in (column for column in columns if open_ended or profile.varies(column)):
        word, unused = name_key(column), f"the column {column} is not used"
        if _WEIGHT.fullmatch(word) and not profile.lacks(column, str.isdecimal):
            if "weight" not in mapped:
                yield f"{unused}; {maps({'weight': column})} counts each row that many times"
        elif _WEIGHT.fullmatch(word) or (word in ("sign", "rating", "status") and word not in mapped):
            yield f"{unused}; --where can choose rows by it"
        elif not timed and profile.times(column) and (TIME_WORDS.search(word) or not profile.numbers(column)):
            yield f"{unused}, though it holds times; {maps({'time': column})} would order the events by it"
        elif word == "score" and (walkover := next(filter(unfinished, profile.values(column)), None)):
            remedy = shell_option("--where", f"{column}!={walkover}")
            yield f"matches with the score {walkover} are counted; {remedy} leaves them out"


def _outcome_columns(pair: tuple[str, str], profile: Profile, sides: tuple[str, ...]) -> dict[str, str]:
    """Returns the columns that could give the outcome between the sides in `pair`, by field."""
    others = [column for column in profile.cells if column not in pair]
    if line := next(filter(profile.scorelines, others), None):
        return {"score": line}
    if set(pair) <= profile.cells.keys() and (winner := profile.winner(pair)):
        return {"result": winner}
    order = list(profile.cells)
    scores = [c for c in others if profile.scores(c) and max(map(len, profile.values(c))) <= 3]
    # Scores stand beside their teams, or else just after them.
    scores.sort(key=lambda c: (order.index(c) < min(map(order.index, pair)), order.index(c)))
    scores = sorted(scores[:2], key=order.index)
    if len(scores) < 2:
        return {}
    in_order = order.index(pair[0]) < order.index(pair[1])
    return dict(zip(SCORES[sides], scores if in_order else scores[::-1], strict=True))
