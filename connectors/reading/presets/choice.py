"""Chooses the preset for some input, and joins the user's flags to it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import webencodings

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import EDGE_SIDES, PARTIES, Layout
from shiftwatch.connectors.reading.presets.definition import OUTCOMES, Preset, Source, parsed, preset_of
from shiftwatch.connectors.reading.values.expansion import repeats_rows
from shiftwatch.connectors.wire.events import Reading

NO_PRESET = ("none", "")
"""The value of `Reading.preset` that turns presets off."""
_OWN_SHAPES = ({"source", "target"}, {"winner", "loser"}, {"home", "away"}, {"ranking"}, {"competitor", "position"})
"""Input with Shiftwatch's own names for its parties is never taken for an export."""


@cache
def built_in() -> dict[str, str]:
    """The text of each built-in preset, by name."""
    paths = (path for path in files(__package__).iterdir() if path.name.endswith(".toml"))
    return dict(sorted((path.name.removesuffix(".toml"), path.read_text("utf-8")) for path in paths))


def named(name: str) -> tuple[str, str]:
    """Returns the value of `Reading.preset` for --preset: its name and its text, which has been checked."""
    if name == NO_PRESET[0]:
        return NO_PRESET
    if name not in built_in() and not name.endswith(".toml"):
        raise InputError(f"--preset: there is no preset {name}; give a .toml file, none, or {', '.join(built_in())}")
    try:
        data = built_in()[name].encode() if name in built_in() else Path(name).read_bytes()
        text, _ = webencodings.decode(data, "utf-8", errors="strict")
    except (OSError, UnicodeError) as error:
        raise InputError(f"--preset {name}: {getattr(error, 'strerror', None) or error}") from None
    _parsed(name, text)
    return name, text


_parsed = lru_cache(maxsize=64)(parsed)


def candidates(keys: Sequence[str], reading: Reading, of_json: bool) -> list[Preset]:
    """The presets that may apply to input with these columns or keys. A user who maps a party gets none unasked."""
    if reading.preset:
        return [] if reading.preset == NO_PRESET else [_parsed(*reading.preset)]
    if PARTIES & dict(reading.mapping).keys() or any(shape.issubset(keys) for shape in _OWN_SHAPES):
        return []
    presets = (_parsed(name, text) for name, text in built_in().items())
    return [preset for preset in presets if preset.data.get("format") != ("table" if of_json else "json")]


def best(presets: Iterable[Preset], has: Callable[[str], bool]) -> Preset | None:
    """Of the presets whose fields the input `has`, the one that is recognised by the most."""
    found = [(len(own), preset) for preset in presets for own in preset.recognise if all(map(has, own))]
    return max(found, key=lambda pair: pair[0])[1] if found else None


@lru_cache(maxsize=256)
def with_flags(preset: Preset, reading: Reading) -> Preset:
    """The preset, with the user's --map, --where, --split and --results in place of its own or added to them."""
    mapping = dict(reading.mapping)
    data = dict(preset.data)
    data["map"] = {field: source for field, source in (data.get("map", {}) | mapping).items() if source}
    streams = data.pop("streams", {}).items() if "target" not in mapping else ()
    data["streams"] = {name: {k: v for k, v in rule.items() if k not in mapping} for name, rule in streams}
    data["where"] = ["".join(each) for each in (*preset.where, *reading.where)]
    data["split"] = data.get("split", {}) | dict(reading.split)
    if reading.results and ("results" not in data or reading.results_given):
        data["results"] = {side: [word for word, own in reading.results if own == o] for side, o in OUTCOMES.items()}
    try:
        joined = preset_of(preset.name, {key: value for key, value in data.items() if value} | {"where": []})
    except ValueError as error:
        raise InputError(f"the preset {preset.name}, with these flags: {error}") from None
    return replace(joined, data={k: v for k, v in data.items() if v}, where=(*preset.where, *reading.where))


@lru_cache(maxsize=256)
def layout_for(preset: Preset, reading: Reading, columns: tuple[tuple[str, str], ...] | None = None) -> Layout:
    """The layout that a preset gives. For a table, `columns` pairs each path that it has with its column's name."""
    preset = with_flags(preset, reading)
    found = None if columns is None else dict(columns)

    def label(*sources: Source) -> str:
        lookups = (own for source in sources for own in source if found is None or found.keys() >= set(own.paths))
        return " or ".join(dict.fromkeys(map(str, lookups)))

    fields: dict[str, str] = {}
    for field in dict.fromkeys([*preset.sides, *preset.fields, *preset.derived_fields]):
        own = [stream.fields.get(field, preset.fields.get(field, ())) for stream in preset.streams]
        column = label(*own or [preset.fields.get(field, ())])
        # Two fields may be different parts of one column.
        fields[field] = f"{column}, for the {field}" if column and column in fields.values() else column
    fields |= {"stream": fields["stream"] or "the kind of post"} if preset.streams else {}
    fields |= {"opponent": "the game's other row"} if "pair_by" in preset.data else {}
    if missing := [side for side in preset.sides if not fields[side]]:
        raise InputError(f"the preset {preset.name} finds no {missing[0]} here")
    shown = tuple((field, column) for field, column in fields.items() if column)
    # A built-in preset covers several versions of an export, so some of its columns may well be missing.
    for field in preset.fields if reading.asks and preset.name not in built_in() else ():
        if not fields[field]:
            raise InputError(
                f"the preset {preset.name} has its {field} in {preset.fields[field][0]}, which is not here"
            )
    declared = frozenset(fields)
    return Layout(
        preset.sides, shown, preset.where, declared, posts=preset.sides == EDGE_SIDES, preset=preset, paths=columns
    )


def as_document(layout: Layout, reading: Reading, of_json: bool) -> Mapping[str, Any]:
    """Returns a preset that reads the input as this layout and these flags do, for writing as TOML."""
    if isinstance(layout.preset, Preset):
        return layout.preset.data
    # In a preset, a weight would be taken for a count.
    fields = {field: column for field, column in layout.fields if field != "weight" or repeats_rows(layout)}
    roots = {fields[side].partition(".")[0] + "." for side in layout.sides}
    root = roots.pop() if of_json and len(roots) == 1 else ""
    inside = {field: column.removeprefix(root) for field, column in fields.items()}
    if layout.blank_is_home and "venue" in inside:
        inside["venue"] = {"from": inside["venue"], "values": {"": "home"}}  # type: ignore[assignment]
    words = {side: [word for word, own in reading.results if own == outcome] for side, outcome in OUTCOMES.items()}
    data = {
        "recognise": [fields[side] for side in layout.sides],
        "events": root.removesuffix(".") if inside != fields else "",
        "where": ["".join(each._replace(column=each.column.removeprefix(root))) for each in layout.where],
        "map": inside,
        "split": dict(reading.split),
        "results": {side: own for side, own in words.items() if own},
    }
    return {key: value for key, value in data.items() if value}
