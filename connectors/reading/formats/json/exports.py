"""Finds the events in a JSON object that a preset recognises."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

from shiftwatch.connectors.reading.formats.json.paths import has
from shiftwatch.connectors.reading.presets import choice
from shiftwatch.connectors.reading.presets.definition import Preset
from shiftwatch.connectors.wire.events import Reading

Object = dict[str, Any]
_MAX_CACHED_CHARS = 5000
"""The presets for a set of keys are cached only if the keys are this short together. That bounds the cache."""


def presets_for(keys: tuple[str, ...], reading: Reading) -> Sequence[Preset]:
    """The presets that an object with these keys may belong to, judged without looking into it."""
    return (_presets_for if sum(map(len, keys)) <= _MAX_CACHED_CHARS else _presets_for.__wrapped__)(keys, reading)


@lru_cache(maxsize=1024)
def _presets_for(keys: tuple[str, ...], reading: Reading) -> Sequence[Preset]:
    def may_have(path: str) -> bool:
        return path in keys or path.partition(".")[0].partition("[")[0] in keys

    presets = choice.candidates(keys, reading, of_json=True)
    return [preset for preset in presets if choice.best([preset], may_have) or (keys and preset.ignore >= set(keys))]


def exported(value: Object, reading: Reading) -> tuple[Preset, Iterable[Any]] | None:
    """Returns the preset that recognises an object, and the object's events. A notice or an empty page has none."""
    presets = presets_for(tuple(value), reading)
    if not (preset := choice.best(presets, partial(has, value))):
        idle = (own for own in presets if own.ignore >= value.keys() and not any(map(value.get, _roots(own))))
        return (preset, []) if (preset := next(idle, None)) else None
    paths = [path for own in preset.events if (path := own.split("."))[0] in value]
    if not paths:
        return preset, [value]
    # An item sees the array that holds it only if it looks other items up there.
    searched = {path.partition("[")[0] for path in preset.paths() if "[" in path}
    return preset, (item for path in paths for item in _items(value, path, {}, searched))


def _roots(preset: Preset) -> list[str]:
    return [path.partition(".")[0] for path in preset.events]


def _items(value: Any, path: Sequence[str], around: Object, searched: set[str]) -> Iterator[Any]:
    """Yields the objects at a path through objects and arrays. Each also has the fields of the objects around it.

    The step `**` stands for any number of keys, as in a thread of replies.
    """
    if isinstance(value, list):
        yield from (found for item in value for found in _items(item, path, around, searched))
    elif not path:
        yield around | value if isinstance(value, dict) else value
    elif isinstance(value, dict) and path[0] == "**":
        yield from _items(value, path[1:], around, searched)
        yield from _items([own for key, own in value.items() if key not in path[1:2]], path, around, searched)
    elif isinstance(value, dict) and value.get(path[0]) is not None:
        fields = {key: own for key, own in value.items() if key != path[0] or key in searched}
        yield from _items(value[path[0]], path[1:], around | fields, searched)
