"""Finds the events inside a JSON object: in an envelope, in a page of several events, or in nested fields."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from shiftwatch.connectors.reading.columns.aliases import AUTHORS, name_key
from shiftwatch.connectors.reading.formats.json import bluesky
from shiftwatch.connectors.reading.formats.json.paths import dig, value_at
from shiftwatch.connectors.reading.layout import SIDES
from shiftwatch.connectors.wire.events import Reading

Object = dict[str, Any]
_PARTIES = {side for sides in SIDES for side in sides}
_POST_KEYS = AUTHORS | {"authorid", "account"}
_MAX_EXAMPLES = 200
"""The most fields of an object that are gathered for a message."""
_MAX_FLATTEN_DEPTH = 3
"""The most levels of nested objects that are flattened into dotted keys."""
_MAX_FLAT_FIELDS = 300
"""Once an object has this number of flattened fields, its further nested objects are left whole."""


def is_envelope(keys: tuple[str, ...], reading: Reading) -> bool:
    """Whether an object with these keys should be unwrapped. It is not if the user's --map paths lead into it."""
    roots = {name.partition(".")[0] for _, name in reading.mapping}
    if bluesky.KEYS.issubset(keys) or bluesky.FRAME.issubset(keys):
        return not reading.mapping
    return (set(keys) == {"schema", "payload"} or {"op", "after"}.issubset(keys)) and not roots & {"payload", "after"}


def unwrapped(value: Object, reading: Reading) -> Any:
    """Returns the event in a Jetstream, Kafka Connect or Debezium envelope, or None if there is none."""
    if bluesky.KEYS.issubset(value) or bluesky.FRAME.issubset(value):
        return bluesky.as_edge(value)
    inner = value["after"] if "after" in value else value["payload"]
    return unwrapped(inner, reading) if isinstance(inner, dict) and is_envelope(tuple(inner), reading) else inner


def nested_events(value: Object, reading: Reading, usable: Callable[[Object], bool]) -> list[Any] | None:
    """Returns the events within an object that is not itself `usable` as an event, or None if none are found."""
    paths = [name for field, name in reading.mapping if field in _PARTIES and name]
    if len(paths) == 2 and (page := _page_items(value, paths, reading)) is not None:
        return page
    if not paths and usable(flat := flattened(value)):
        return [flat]
    lists = [items for items in _object_lists(value, 2) if usable(items[0]) or usable(flattened(items[0]))]
    # A post's own lists hold other people's posts, and a page's events are in its longest list.
    is_post = not paths and _POST_KEYS & set(map(name_key, value))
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
    found, waiting = dict[str, str](), deque(value.items())
    while waiting and len(found) < _MAX_EXAMPLES:
        path, inner = waiting.popleft()
        while isinstance(inner, list) and inner:
            inner = inner[0]
        if isinstance(inner, dict):
            waiting.extend((f"{path}.{key}", own) for key, own in inner.items())
        else:
            found[path] = "" if inner in (None, []) else str(inner)
    return found


def _page_items(value: Object, paths: list[str], reading: Reading) -> list[Any] | None:
    """Returns the items of the array that both parties' `paths` lead into, as events.

    None if there is no such array.
    """
    one, other = (path.split(".") for path in paths)
    for depth in range(1, min(len(one), len(other))):
        if one[:depth] != other[:depth] or one[depth].isdecimal():
            break
        if isinstance(items := dig(value, one[:depth]), list):
            prefix = ".".join(one[:depth]) + "."
            names = [name for _, name in reading.mapping if name] + [each.column for each in reading.where]
            return [_with_paths(item, value, prefix, names) if isinstance(item, dict) else item for item in items]
    return None


def _with_paths(item: Object, page: Object, prefix: str, paths: list[str]) -> Object:
    """Returns `item` with a key for each path, looked up in the item if the path leads there, and else in `page`."""
    found = {}
    for path in paths:
        in_item = path.startswith(prefix) or path in item
        found[path] = value_at(item, path.removeprefix(prefix)) if in_item else value_at(page, path)
    return item | found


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
