"""The contents of a preset, and the checks on its TOML file."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import (
    EDGE_SIDES,
    FIELDS,
    RACE_SIDES,
    SCORES,
    SIDES,
    TEAM_OPPONENT,
    WINNER_LOSER,
)
from shiftwatch.connectors.reading.values.filters import condition
from shiftwatch.connectors.wire.events import Condition
from shiftwatch.connectors.wire.links import Links, Template

OUTCOMES = {"first": 1, "draw": 0, "second": -1}
"""The keys of a preset's `results`, and of --results, each with its outcome."""
_KEYS = {"description", "format", "recognise", "events", "ignore", "where", "pair_by", "ignore_case", "unordered"}
_TABLES = {"map", "streams", "split", "results", "links"}


@dataclass(frozen=True)
class Lookup:
    """One way to find a value: the cells at `paths`, joined by `joiner`.

    A `pattern` then keeps only its first group, and `values` replaces whole values.
    """

    paths: tuple[str, ...]
    joiner: str = ""
    pattern: str | None = None
    values: tuple[tuple[str, str], ...] = ()
    earliest: bool = False
    """Whether the cells are times, of which the earliest is taken in place of joining them."""

    def __str__(self) -> str:
        return ("part of " if self.pattern else "") + " and ".join(self.paths)


Source = tuple[Lookup, ...]
"""Where a field is. The first lookup that gives a value counts."""


@dataclass(frozen=True)
class StreamRule:
    """Which posts give an edge in one stream: those with a value for `when`. With `alone`, they give no other edge."""

    name: str
    when: Source
    fields: Mapping[str, Source]
    alone: bool


@dataclass(frozen=True, eq=False)
class Preset:
    """A parsed preset. docs/presets.md describes the keys, and `data` is the file as it was written."""

    name: str
    data: Mapping[str, Any]
    recognise: tuple[tuple[str, ...], ...]
    events: tuple[str, ...]
    ignore: frozenset[str]
    fields: Mapping[str, Source]
    streams: tuple[StreamRule, ...]
    where: tuple[Condition, ...]
    split: tuple[tuple[str, str], ...]
    results: tuple[tuple[str, int], ...]
    sides: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sides", _sides({*self.fields, *self.derived_fields}))

    @property
    def derived_fields(self) -> list[str]:
        """The fields that come from the rules for streams, or from pairing rows."""
        own = [name for stream in self.streams for name in (*stream.fields, "stream")]
        return list(dict.fromkeys([*own, "opponent"] if "pair_by" in self.data else own))

    def paths(self) -> Iterator[str]:
        """Every column or path that is read."""
        rules = (source for stream in self.streams for source in (stream.when, *stream.fields.values()))
        return (path for source in (*self.fields.values(), *rules) for lookup in source for path in lookup.paths)


def parsed(name: str, text: str) -> Preset:
    try:
        return preset_of(name, tomllib.loads(text))
    except (ValueError, re.error) as error:
        raise InputError(f"the preset {name}: {error}") from None


def preset_of(name: str, data: Mapping[str, Any]) -> Preset:
    """Builds a preset from a TOML document. Raises ValueError if it is not a valid one."""
    _expect(not (unknown := data.keys() - _KEYS - _TABLES), f"there is no key {min(unknown, default='')}")
    for key in _TABLES:
        _expect(isinstance(data.get(key, {}), dict), f"{key} must be a table")
    _expect(data.get("format") in (None, "json", "table"), "format must be json or table")
    _expect(data.get("results", {}).keys() <= OUTCOMES.keys(), "results may have only first, second and draw")
    fields = _fields(data.get("map", {}), "map")
    recognise = data.get("recognise", [])
    _expect(data.get("pair_by") in (None, *fields), "pair_by must name a field in map")
    choices = recognise if isinstance(recognise, list) and recognise and isinstance(recognise[0], list) else [recognise]
    results = data.get("results", {}).items()
    links_in(data)
    return Preset(
        name,
        data,
        tuple(_texts(choice, "recognise") for choice in choices),
        _texts(data.get("events", []), "events"),
        frozenset(_texts(data.get("ignore", []), "ignore")),
        fields,
        tuple(_stream(stream, rule) for stream, rule in data.get("streams", {}).items()),
        tuple(condition(text, None) for text in _texts(data.get("where", []), "where")),
        tuple((side, _texts(separator, "split")[0]) for side, separator in data.get("split", {}).items()),
        tuple((word.lower(), OUTCOMES[side]) for side, words in results for word in _texts(words, "results")),
    )


def links_in(data: Mapping[str, Any]) -> Links:
    """The templates in a preset's table `links`. Each is an address, or a table with `url` and `pattern`."""
    table = data.get("links", {})
    _expect(table.keys() <= {"event", "name"}, "links may have only event and name")

    def templates(key: str) -> list[Template]:
        given = table.get(key, [])
        tables = [own if isinstance(own, dict) else {"url": own} for own in (given if type(given) is list else [given])]
        for own in tables:
            is_text = all(isinstance(value, str) for value in own.values())
            _expect(is_text and own.keys() - {"pattern"} == {"url"}, f"links.{key} needs url, and may have pattern")
        return [Template(**own) for own in tables]

    return Links(templates("event"), templates("name"))


def _expect(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _texts(value: Any, key: str) -> tuple[str, ...]:
    texts = value if isinstance(value, list) else [value]
    _expect(all(isinstance(text, str) and text for text in texts), f"{key} must be text, or a list of texts")
    return tuple(texts)


def _fields(table: Mapping[str, Any], key: str) -> dict[str, Source]:
    for name in table:
        _expect(name in FIELDS, f"{key} has no field {name}; the fields are {', '.join(FIELDS)}")
    return {name: _source(value, f"{key}.{name}") for name, value in table.items()}


def _source(value: object, key: str) -> Source:
    _expect(value, f"{key} is empty")
    return tuple(_lookup(own, key) for own in (value if isinstance(value, list) else [value]))


def _lookup(value: Any, key: str) -> Lookup:
    if not isinstance(value, dict):
        return Lookup(_texts(value, key))
    ways = value.keys() & {"from", "join", "earliest"}
    known = len(ways) == 1 and value.keys() - ways <= {"with", "pattern", "values"}
    _expect(
        known and isinstance(value.get("values", {}), dict),
        f"{key} needs from, join or earliest, and may have with, pattern and values",
    )
    pattern = re.compile(_texts(value["pattern"], key)[0]).pattern if "pattern" in value else None
    values = tuple((old, str(new)) for old, new in value.get("values", {}).items())
    paths = _texts(value[min(ways)], key)
    _expect(paths, f"{key} is empty")
    return Lookup(paths, str(value.get("with", " ")), pattern, values, earliest="earliest" in value)


def _stream(name: str, rule: Any) -> StreamRule:
    _expect(isinstance(rule, dict) and "target" in rule, f"streams.{name} needs a target")
    fields = _fields({key: value for key, value in rule.items() if key not in ("when", "alone")}, f"streams.{name}")
    when = _source(rule["when"], f"streams.{name}.when") if "when" in rule else fields["target"]
    return StreamRule(name, when, fields, bool(rule.get("alone")))


def _sides(fields: set[str]) -> tuple[str, ...]:
    """The fields that name the parties. A match needs an outcome too."""
    for sides in (*RACE_SIDES, *SIDES):
        decided = sides in (*RACE_SIDES, EDGE_SIDES, WINNER_LOSER) or fields & {
            "score",
            "result",
            "winner",
            "first_won",
        }
        if set(sides) <= fields and (decided or set(SCORES.get(sides, TEAM_OPPONENT)) <= fields):
            return sides
    raise ValueError("map needs the fields of an event, such as source and target, or winner and loser")
