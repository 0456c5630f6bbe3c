"""Finds the events inside a JSON object: in a page of several events, or in nested fields."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from shiftwatch.connectors.reading.aliases import ALL_TIME_NAMES, AUTHORS, name_key
from shiftwatch.connectors.reading.formats.json.paths import value_at
from shiftwatch.connectors.reading.layout import PARTIES
from shiftwatch.connectors.wire.events import Reading

Object = dict[str, Any]
_SHARED_NAMES = ALL_TIME_NAMES | {"competition", "season", "round", "event", "stream"}
"""The fields of a page that hold for each of its items."""
_POST_KEYS = AUTHORS | {"authorid", "account"}
_MAX_EXAMPLES = 200
"""The most fields of an object that are gathered for a message."""
_MAX_FLATTEN_DEPTH = 3
"""The most levels of nested objects that are flattened into dotted keys."""
_MAX_FLAT_FIELDS = 300
"""Once an object has this number of flattened fields, its further nested objects are left whole."""


def array_items(value: Object, reading: Reading) -> list[Any] | None:
    """Returns an event for each item of the array that the parties' mapped paths lead into, or None if there is none.

    The sides of a match must lead into the same array. Otherwise their arrays are line-ups.
    """
    mapping = {field: path for field, path in reading.mapping if field in PARTIES and path}
    prefixes = {field: _array_prefix(value, path) for field, path in mapping.items()}
    found = set(filter(None, prefixes.values()))
    may_be_one_sided = bool(mapping.keys() & {"source", "target", "competitor"})
    if len(found) != 1 or not (may_be_one_sided or (len(mapping) > 1 and all(prefixes.values()))):
        return None
    prefix = found.pop()
    paths = [path for _, path in reading.mapping if path] + [each.column for each in reading.where]
    paths += reading.keep
    is_post = [field for field, own in prefixes.items() if own] == ["target"]
    around = {key: own for key, own in value.items() if name_key(key) in _SHARED_NAMES or (is_post and key != prefix)}
    events = []
    for item in value_at(value, prefix):
        if isinstance(item, dict):
            # The items of a post are accounts, whose ids and dates are not the post's.
            own = {key: cell for key, cell in item.items() if name_key(key) in ALL_TIME_NAMES} if is_post else item
            has_time = ALL_TIME_NAMES & set(map(name_key, around if is_post else own))
            hidden = ALL_TIME_NAMES if has_time else set()
            front, back = (around, own) if is_post else (own, around)
            event = {key: cell for key, cell in back.items() if name_key(key) not in hidden} | front
            item = event | {path: _at(path, item, value, prefix, is_post) for path in paths}
        events.append(item)
    return events


def _array_prefix(value: Object, path: str) -> str | None:
    """The start of a path up to the first array of objects in which it picks no one item."""
    steps = path.split(".")
    for depth in range(1, len(steps) if path not in value else 0):
        items = value_at(value, ".".join(steps[:depth]))
        if isinstance(items, list) and not steps[depth].removeprefix("-").isdecimal():
            return ".".join(steps[:depth]) if any(isinstance(item, dict) for item in items) else None
    return None


def _at(path: str, item: Object, page: Object, prefix: str, is_post: bool) -> Any:
    """Looks a path up in the item if it leads there, and otherwise in the page."""
    if path.startswith(prefix + "."):
        return value_at(item, path.removeprefix(prefix + "."))
    found = value_at(page, path)
    return value_at(item, path) if found is None and not is_post else found


def nested_events(value: Object, reading: Reading, usable: Callable[[Object], bool]) -> list[Any] | None:
    """Returns the events within an object that is not itself `usable` as an event, or None if none are found."""
    is_mapped = any(field in PARTIES and path for field, path in reading.mapping)
    if not is_mapped and usable(flat := flattened(value)):
        return [flat]
    lists = [items for items in _object_lists(value, 2) if usable(items[0]) or usable(flattened(items[0]))]
    # A post's own lists hold other people's posts, and a page's events are in its longest list.
    is_post = not is_mapped and _POST_KEYS & set(map(name_key, value))
    if len(lists) != 1 or is_post or len(lists[0]) < max(map(len, _object_lists(value, 1)), default=0):
        return None
    return [item if not isinstance(item, dict) or usable(item) else flattened(item) for item in lists[0]]


def flattened(value: Object, prefix: str = "", depth: int = _MAX_FLATTEN_DEPTH) -> Object:
    """Returns the object with its nested fields under dotted keys."""
    flat: Object = {}
    for key, inner in value.items():
        if isinstance(inner, dict) and depth > 1 and len(flat) < _MAX_FLAT_FIELDS:
            flat |= flattened(inner, f"{prefix}{key}.", depth - 1)
        else:
            flat[prefix + key] = inner
    return flat


def examples(value: Object) -> dict[str, str]:
    """Returns an object's paths, shallow ones first, each with a value. An array stands for its first item."""
    found = dict[str, str]()
    waiting = deque(value.items())
    while waiting and len(found) < _MAX_EXAMPLES:
        path, inner = waiting.popleft()
        while isinstance(inner, list) and inner:
            inner = inner[0]
        if isinstance(inner, dict):
            waiting.extend((f"{path}.{key}", own) for key, own in inner.items())
        else:
            found[path] = "" if inner in (None, []) else str(inner)
    return found


def _object_lists(value: Object, depth: int) -> Iterator[list[Any]]:
    """Yields the lists of objects in `value`.

    The lists within a list of groups, such as rounds, are joined into one.
    """
    for inner in value.values():
        if isinstance(inner, dict) and depth > 1:
            yield from _object_lists(inner, depth - 1)
        elif isinstance(inner, list) and inner and isinstance(inner[0], dict):
            yield inner
            for key, first in inner[0].items() if depth > 1 else ():
                if isinstance(first, list) and first and isinstance(first[0], dict):
                    groups = (group.get(key) for group in inner if isinstance(group, dict))
                    yield [item for group in groups if isinstance(group, list) for item in group]
