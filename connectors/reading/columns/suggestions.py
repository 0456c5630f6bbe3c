"""Advice for a user whose columns are not understood. A column is proposed only if a trial bears it out."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.columns.aliases import TIME_WORDS, name_key
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.columns.trial import is_sensible
from shiftwatch.connectors.reading.layout import (
    EDGE_SIDES,
    FIRST_SECOND,
    SCORES,
    SIDES,
    STARTER_FIELDS,
    WINNER_LOSER,
    kind_of_sides,
)
from shiftwatch.connectors.reading.values.results import unfinished
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.event_kind import EDGES, MATCHES, RACES, EventKind

_SPORT = re.compile("team|player|score|goal|pts|points|winner|loser|home|away|opponent|result|match|game|season")
_WEIGHT = re.compile("(edge)?weights?|count")
_MAX_LISTED = 60
"""The most columns that a message names."""
_MAX_EXAMPLE_CHARS = 20
_SHAPES = (
    EDGE_SIDES,
    WINNER_LOSER,
    *((*own, *SCORES[own]) for own in SIDES[1:-1] if own != WINNER_LOSER),
    STARTER_FIELDS,
)
"""The sets of fields that a message may ask for."""
_USUAL_SHAPES = {"edges": EDGE_SIDES, "matches": WINNER_LOSER, "races": STARTER_FIELDS}


def listed(columns: Sequence[str]) -> str:
    """Names the columns, for a message."""
    more = f" and {len(columns) - _MAX_LISTED} more" if len(columns) > _MAX_LISTED else ""
    return f"the columns {', '.join(column[:60] for column in columns[:_MAX_LISTED]) or '(none)'}{more}"


def maps(fields: Mapping[str, str]) -> str:
    """Formats fields and their columns as --map options."""
    return " ".join(shell_option("--map", f"{field}={column}") for field, column in fields.items())


def with_examples(examples: Mapping[str, str]) -> str:
    """Lists fields, each with one of its values, for a message."""
    shown = [
        f"{name[:60]} ({value[:_MAX_EXAMPLE_CHARS]!r})" if value else name[:60] for name, value in examples.items()
    ]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return f"{', '.join(shown[:_MAX_LISTED]) or '(none)'}{more}"


def for_unknown_names(columns: Sequence[str], known: Mapping[str, str], profile: Profile, reading: Reading) -> str:
    """Returns the error for columns that give no layout. `known` holds the fields that do have a column.

    It proposes columns only if they give sensible events. Otherwise it lists them, with examples if there are any.
    """
    described = "the columns " + with_examples({c: next(iter(profile.values(c)), "") for c in columns})
    for guess in _guesses(known, profile, reading.kind):
        if is_sensible(guess, profile, reading):
            new = {field: column for field, column in guess.items() if known.get(field) != column}
            if "winner" in guess:
                return f"found no result among {described}; if {guess['winner']} always won, give {maps(guess)}"
            return f"it is not plain how to read {described}; try {maps(new)}"
    shapes = [own for own in _SHAPES if reading.kind in (None, kind_of_sides(own[:2] if own in _SHAPES[:-1] else own))]
    nearest = max(shapes, key=lambda fields: sum(field in known for field in fields if not field.endswith("_score")))
    if any(field in known for field in nearest[:2]) or reading.kind:
        missing = [field for field in nearest if field not in known]
        remedy = maps(dict.fromkeys(missing, "COLUMN"))
        return f"found no {' or '.join(missing)} among {described}; say where with {remedy}"
    choices = "; ".join(f"for {kind}, {maps(dict.fromkeys(own, 'COLUMN'))}" for kind, own in _USUAL_SHAPES.items())
    return f"found no events among {described}; say where they are: {choices}"


def _guesses(known: Mapping[str, str], profile: Profile, kind: EventKind | None) -> Iterator[dict[str, str]]:
    """Yields the fields and columns that the values suggest, the likeliest first."""
    named = next((sides for sides in SIDES[1:-1] if all(side in known for side in sides)), None)
    if kind is RACES or not (pair := (known[named[0]], known[named[1]]) if named else profile.sides()):
        return
    sides, ends = named or FIRST_SECOND, [known.get(side) for side in EDGE_SIDES]
    sport = kind is MATCHES or any(_SPORT.search(name_key(column)) for column in profile.cells if column not in ends)
    if kind is not EDGES and (sport or not any(ends)) and (outcome := _outcome_columns(pair, profile, sides)):
        yield dict(zip(sides, pair, strict=True)) | outcome
    if kind is not EDGES and sport:
        yield dict(zip(WINNER_LOSER, pair, strict=True))
    elif set(filter(None, ends)) <= set(pair):
        yield dict(zip(EDGE_SIDES, pair[::-1] if pair[0] == ends[1] or pair[1] == ends[0] else pair, strict=True))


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
        elif word in ("season", "year") and "position" in chosen and not {"time", "date"} & chosen.keys():
            yield f"{unused}, so races of one name in different years count as one; give each race its own name or date"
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
