"""Which column holds which field, from the names that people usually give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.events import Kind, Reading


def _words(*tiers: str) -> list[set[str]]:
    return [set(tier.split()) for tier in tiers]


def _sides(sides: str, things: str) -> str:
    pairs = product(sides.split(), ("", "team"), things.split(" "))
    return " ".join(f"{side}{team}{thing} {team}{thing}{side}" for side, team, thing in pairs)


def _parties(field: str, words: str) -> list[set[str]]:
    """Names come before ids, since they are what an alert should show."""
    return _words(field, _sides(words, " name user node"), _sides(words, "id userid nodeid"))


_POINTS, _AWAY = "score goals goal points pts runs", "away visitor visiting guest road"
# The first tier that holds any column decides. Two columns in one tier are ambiguous.
ALIASES = {
    "source": _parties("source", "source src from sender follower retweeter"),
    "target": _parties("target", "target dst tgt dest destination to receiver recipient followee followed retweeted"),
    "winner": _parties("winner", "winner winning"),
    "loser": _parties("loser", "loser losing"),
    "home": _parties("home", "home host homeneutral white"),
    "away": _parties("away", f"{_AWAY} visitorneutral black"),
    "home_score": _words("homescore", "fthg hg " + _sides("home", _POINTS)),
    "away_score": _words("awayscore", "ftag ag " + _sides(_AWAY, _POINTS)),
    "first": _words("modela team1 teama player1 playera"),
    "second": _words("modelb team2 teamb player2 playerb"),
    "first_score": _words("score1 scorea"),
    "second_score": _words("score2 scoreb"),
    "result": _words("result ftr res outcome fulltimeresult", "winner"),
    "neutral": _words("neutral", "neutralsite neutralvenue neutralground isneutral"),
    "time": _words("time", "timestamp datetime ts tstamp unixtime unixts epoch createdat eventtime timeus"),
    "date": _words("date", "matchdate gamedate tourneydate utcdate"),
    "stream": _words("stream"),
    "id": _words("id"),
}
_SHAPES = (
    ("source", "target"),
    ("home", "away", "home_score", "away_score"),
    ("home", "away", "result"),
    ("first", "second", "first_score", "second_score"),
    ("winner", "loser"),
    ("first", "second", "result"),
)
_OPTIONAL = ("neutral", "time", "date", "stream", "id")
_MOST_LISTED = 40


@dataclass(frozen=True)
class Layout:
    """`shape` is the fields that make the event, its two parties first."""

    shape: tuple[str, ...]
    fields: tuple[tuple[str, str], ...]
    where: tuple[tuple[str, str], ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([column for _, column in self.fields] + [column for column, _ in self.where]))

    def __str__(self) -> str:
        return f"{_kind(self.shape)}, with " + ", ".join(f"{field} = {column}" for field, column in self.fields)


class Unrecognised(InputError):
    """These are not the names of an event's fields."""


def plain(name: str) -> str:
    """Without case, spacing, or the number that tells duplicates apart."""
    return re.sub(r"#\d+$|[\W_]", "", name.lower())


def recognise(columns: Sequence[str], reading: Reading, open_ended: bool = False) -> Layout:
    """With `open_ended` rows, as in JSON, a column that the user names may be nested, or absent from some."""
    mapped = {field: _column(name, columns, open_ended) for field, name in reading.mapping}
    where = tuple((_column(name, columns, open_ended), value) for name, value in reading.where)
    words = {column: plain(column) for column in columns if column not in mapped.values()}
    found = {field: [mapped[field]] if field in mapped else _candidates(field, words) for field in ALIASES}
    asked = mapped.keys() - set(_OPTIONAL)
    shapes = [shape for shape in _SHAPES if all(found[field] for field in shape) and asked <= set(shape)]
    shapes = [shape for shape in shapes if _kind(shape) == reading.kind] or shapes
    if not shapes:
        nearest = max(_SHAPES, key=lambda shape: sum(bool(found[field]) + 2 * (field in asked) for field in shape))
        missing = [field for field in nearest if not found[field]] or list(nearest)
        hint = " ".join(f"--map {field}=COLUMN" for field in missing)
        raise Unrecognised(f"found no {' or '.join(missing)} among {listed(columns)}; say where with {hint}")
    if _kind(shapes[0]) != _kind(shapes[-1]):
        raise InputError(f"{listed(columns)} could be edges or matches; say which with --model or --map")
    fields = [field for field in (*shapes[0], *_OPTIONAL) if found[field]]
    if "home" not in fields:
        fields = [field for field in fields if field != "neutral"]
    if "time" in mapped and "date" not in mapped:
        fields = [field for field in fields if field != "date"]
    for field in fields:
        if len(found[field]) > 1 and not (open_ended and field in _OPTIONAL):
            options = " or ".join(f'--map "{field}={column}"' for column in found[field])
            raise InputError(f"more than one of {listed(columns)} could be the {field}; choose with {options}")
    return Layout(shapes[0], tuple((field, found[field][0]) for field in fields), where)


def listed(columns: Sequence[str]) -> str:
    more = f" and {len(columns) - _MOST_LISTED} more" if len(columns) > _MOST_LISTED else ""
    return f"the columns {', '.join(column[:60] for column in columns[:_MOST_LISTED]) or '(none)'}{more}"


def _kind(shape: tuple[str, ...]) -> Kind:
    return "edges" if shape == _SHAPES[0] else "matches"


def _candidates(field: str, words: dict[str, str]) -> list[str]:
    if field in words:
        return [field]
    tiers = ([column for column, word in words.items() if word in tier] for tier in ALIASES[field])
    return next(filter(None, tiers), [])


def _column(name: str, columns: Sequence[str], open_ended: bool) -> str:
    if name in columns:
        return name
    alike = [column for column in columns if plain(column) == plain(name)]
    if len(alike) == 1 or open_ended:
        return alike[0] if len(alike) == 1 else name
    raise Unrecognised(f'"{name}" names {"several" if alike else "none"} of {listed(columns)}')
