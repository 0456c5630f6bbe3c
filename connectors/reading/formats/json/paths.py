"""Looks up paths in JSON, such as user.id, mentions.0.id, or users[id={author_id}].name."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

_STEP = re.compile(r"\[([^\[\]=]+)=(?:\{(.+)\}|([^\[\]]*))\]|\[([^\[\]]*)\]|([^.\[\]]+)")
_MIN_INDEXED = 20
"""An array of at least this length is indexed before items are selected from it, since a page's is searched often."""


class _Selector(NamedTuple):
    """Picks the first item whose `key` holds `text`, or holds the value at the path `reference`."""

    key: str
    reference: str | None
    text: str | None


Step = str | _Selector
_indexed: dict[tuple[int, str], tuple[list[Any], dict[str, Any]]] = {}
"""The last few arrays that were indexed, by their identity and the key. Holding the array keeps its identity valid."""


def value_at(value: dict[str, Any], name: str) -> Any:
    """Returns the value of the key `name` if there is one, and otherwise follows `name` as a path."""
    return value[name] if name in value else dig(value, _steps(name), value)


def has(value: dict[str, Any], name: str) -> bool:
    """Whether the object has this key, even with null, or a value at this path."""
    return name in value or value_at(value, name) not in (None, [])


@lru_cache(maxsize=1024)
def _steps(path: str) -> tuple[Step, ...]:
    found = _STEP.finditer(path)
    return tuple(_Selector(step[1], step[2], step[3]) if step[1] else step[5] or step[4] for step in found)


def dig(value: Any, path: Sequence[Step], root: dict[str, Any] | None = None) -> Any:
    """Returns the value at `path`, or None. A selector's reference is looked up in `root`.

    In an array, a number picks an item. Any other key is looked up in every item, which gives an array.
    """
    for depth, key in enumerate(path):
        if value is None:
            break
        if isinstance(key, _Selector):
            value = _selected(value, key.key, value_at(root or {}, key.reference) if key.reference else key.text)
        elif not isinstance(value, list):
            value = value.get(key) if isinstance(value, dict) else None
        elif key.removeprefix("-").isdecimal():
            value = value[int(key)] if -len(value) <= int(key) < len(value) else None
        else:
            found = (dig(item, path[depth + (key in ("", "*")) :], root) for item in value)
            return [each for item in found for each in (item if isinstance(item, list) else [item]) if each is not None]
    return value


def _selected(value: Any, key: str, wanted: Any) -> Any:
    """The first object in an array whose `key` holds `wanted`. A lone object counts as an array of one."""
    items = value if isinstance(value, list) else [value]
    if wanted is None or len(items) < _MIN_INDEXED:
        found = (item for item in items if isinstance(item, dict) and str(item.get(key)) == str(wanted))
        return None if wanted is None else next(found, None)
    if not (cached := _indexed.get((id(items), key))):
        if len(_indexed) > 8:
            _indexed.clear()
        cached = _indexed[id(items), key] = items, {str(i.get(key)): i for i in items[::-1] if isinstance(i, dict)}
    return cached[1].get(str(wanted))
