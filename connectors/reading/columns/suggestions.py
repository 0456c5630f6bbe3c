"""What to tell someone whose columns are not understood. Nothing is advised that the values contradict."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.reading.columns.aliases import TIMELY, plain
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.layout import SCORES, SIDES
from shiftwatch.connectors.reading.values.results import unfinished
from shiftwatch.core.event_kind import EDGES, MATCHES, EventKind

_SPORT = re.compile("team|player|score|goal|pts|points|winner|loser|home|away|opponent|result|match|game|season")
_WEIGHT = re.compile("(edge)?weights?|count")
_MOST_LISTED = 40


def listed(columns: Sequence[str]) -> str:
    more = f" and {len(columns) - _MOST_LISTED} more" if len(columns) > _MOST_LISTED else ""
    return f"the columns {', '.join(column[:60] for column in columns[:_MOST_LISTED]) or '(none)'}{more}"


def maps(fields: Mapping[str, str]) -> str:
    return " ".join(shell_option("--map", f"{field}={column}") for field, column in fields.items())


def for_unknown_names(
    columns: Sequence[str], known: Mapping[str, str], profile: Profile, kind: EventKind | None
) -> str:
    """`known` are the fields that do have a column."""
    worded = any(
        _SPORT.search(plain(column)) for column in columns if column not in (known.get("source"), known.get("target"))
    )
    named = next((sides for sides in SIDES[1:-1] if all(side in known for side in sides)), None)
    pair = (known[named[0]], known[named[1]]) if named else profile.sides()
    evidence = _evidence(pair, profile, named or SIDES[3]) if pair else {}
    edge = any(side in known for side in SIDES[0]) and not worded
    sport = kind is MATCHES or (not kind and not edge and (worded or bool(evidence)))
    if not sport:
        missing = [side for side in SIDES[0] if side not in known]
        guess = (
            dict(zip(SIDES[0], pair, strict=True)) if pair and len(missing) == 2 else dict.fromkeys(missing, "COLUMN")
        )
        return f"found no {' or '.join(missing)} among {listed(columns)}; say where with {maps(guess)}"
    if pair and evidence:
        guess = ({} if named else dict(zip(SIDES[3], pair, strict=True))) | evidence
        return f"these look like matches, but it is not plain how to read {listed(columns)}; try {maps(guess)}"
    if pair:
        guess = dict(zip(SIDES[2], pair, strict=True))
        return f"found no result among {listed(columns)}; if {pair[0]} always won, give {maps(guess)}"
    sides = max(SIDES[1:-1], key=lambda sides: sum(side in known for side in sides))
    missing = [field for field in (*sides, *(SCORES[sides] if sides != SIDES[2] else ())) if field not in known]
    guess = dict.fromkeys(missing, "COLUMN")
    return f"found no {' or '.join(missing)} among {listed(columns)}; say where with {maps(guess)}"


def for_no_header(profile: Profile, kind: EventKind | None) -> list[list[str]]:
    """Namings of the columns that their values allow, the likeliest first."""
    columns = list(profile.cells)
    # Ids in the first two columns can look like Unix times.
    ids = columns[:2] if all(map(profile.numbers, columns[:2])) else []
    time = next((column for column in reversed(columns) if profile.times(column) and column not in ids), None)
    rest = [column for column in columns if column != time]
    pair = profile.sides() if len(rest) > 2 and not all(map(profile.numbers, rest)) else None
    if not (pair := pair or (len(rest) > 1 and (rest[0], rest[1])) or None):
        return []
    evidence = _evidence(pair, profile, SIDES[3]) if kind is not EDGES else {}
    sides = (
        SIDES[3] if evidence and (kind or not profile.numbers(pair[0])) else SIDES[2] if kind is MATCHES else SIDES[0]
    )
    names = dict(zip(pair, sides, strict=True)) | ({time: "time"} if time else {})
    names |= {column: field for field, column in evidence.items() if sides == SIDES[3]}
    number = next((column for column in columns if column not in names and profile.numbers(column)), None)
    options = [names]
    if number and sides == SIDES[0]:
        options = [names | {number: "weight"}]
        stamps = [float(cell) for cell in profile.values(number) if cell.replace(".", "", 1).isdecimal()]
        options += [names | {number: "time"}] * (not time and stamps == sorted(stamps))
    return [[option.get(column, f"extra{k}") for k, column in enumerate(columns, 1)] for option in options]


def on_unused(
    columns: Sequence[str],
    chosen: Mapping[str, str],
    guessed: Collection[str],
    mapped: Mapping[str, str],
    profile: Profile,
    open_ended: bool,
) -> Iterator[str]:
    """Of these columns, those that look as if they matter."""
    timed = any((field in chosen and field not in guessed) or field in mapped for field in ("time", "date"))
    for column in (column for column in columns if open_ended or profile.varies(column)):
        word, unused = plain(column), f"the column {column} is not used"
        if _WEIGHT.fullmatch(word) and not profile.lacks(column, str.isdecimal):
            yield from [f"{unused}; {maps({'weight': column})} counts each row that many times"] * (
                "weight" not in mapped
            )
        elif _WEIGHT.fullmatch(word) or (word in ("sign", "rating", "status") and word not in mapped):
            yield f"{unused}; --where can choose rows by it"
        elif not timed and profile.times(column) and (TIMELY.search(word) or not profile.numbers(column)):
            yield f"{unused}, though it holds times; {maps({'time': column})} would order the events by it"
        elif word == "score" and (walkover := next(filter(unfinished, profile.values(column)), None)):
            remedy = shell_option("--where", f"{column}!={walkover}")
            yield f"matches with the score {walkover} are counted; {remedy} leaves them out"


def _evidence(pair: tuple[str, str], profile: Profile, sides: tuple[str, ...]) -> dict[str, str]:
    """Columns that could say who won."""
    others = [column for column in profile.cells if column not in pair]
    if line := next(filter(profile.scorelines, others), None):
        return {"score": line}
    if set(pair) <= profile.cells.keys() and (winner := profile.winner(pair)):
        return {"result": winner}
    order = list(profile.cells)
    scores = [c for c in others if profile.scores(c) and max(map(len, profile.values(c))) <= 3]
    # Scores stand beside their teams, or else just after them.
    scores = sorted(
        sorted(scores, key=lambda c: (order.index(c) < min(map(order.index, pair)), order.index(c)))[:2],
        key=order.index,
    )
    if len(scores) < 2:
        return {}
    return dict(
        zip(SCORES[sides], scores if order.index(pair[0]) < order.index(pair[1]) else scores[::-1], strict=True)
    )
