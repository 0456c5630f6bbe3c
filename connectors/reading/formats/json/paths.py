"""Looks up dotted paths in JSON."""

from collections.abc import Sequence
from typing import Any


def value_at(value: dict[str, Any], name: str) -> Any:
    """Returns the value of the key `name` if there is one, and otherwise follows `name` as a path such as a.b[0]."""
    return value[name] if name in value else dig(value, name.replace("[", ".").replace("]", "").split("."))


def dig(value: Any, path: Sequence[str]) -> Any:
    """Returns the value at `path`, or None.

    In an array, a number picks an item. Any other key is looked up in every item, which gives an array.
    """
    for depth, key in enumerate(path):
        if not isinstance(value, list):
            value = value.get(key) if isinstance(value, dict) else None
        elif key.removeprefix("-").isdecimal():
            value = value[int(key)] if -len(value) <= int(key) < len(value) else None
        else:
            found = (dig(item, path[depth + (key in ("", "*")) :]) for item in value)
            return [each for item in found for each in (item if isinstance(item, list) else [item]) if each is not None]
    return value
