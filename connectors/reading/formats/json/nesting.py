"""Finding the events in a JSON object that is not simply one: envelopes, pages of several, and nested fields."""

from collections.abc import Callable, Iterator
from typing import Any

from shiftwatch.connectors.reading.formats.json import bluesky
from shiftwatch.connectors.reading.formats.json.paths import dig, value_at
from shiftwatch.connectors.reading.layout import SIDES
from shiftwatch.connectors.wire.events import Reading

Object = dict[str, Any]
_PARTIES = {side for sides in SIDES for side in sides}
_DEEPEST, _MOST_FIELDS = 3, 300


def wrapped(keys: tuple[str, ...], reading: Reading) -> bool:
    """Whether it may be an envelope. Paths that the user gives into one are followed as they are."""
    own = {name.partition(".")[0] for _, name in reading.mapping}
    if bluesky.KEYS.issubset(keys) or bluesky.FRAME.issubset(keys):
        return not reading.mapping
    return (set(keys) == {"schema", "payload"} or {"op", "after"}.issubset(keys)) and not own & {"payload", "after"}


def unwrapped(value: Object, reading: Reading) -> Any:
    """What Jetstream, Kafka Connect or Debezium carries. None if that is no event."""
    if bluesky.KEYS.issubset(value) or bluesky.FRAME.issubset(value):
        return bluesky.as_edge(value)
    inner = value["after"] if "after" in value else value["payload"]
    return unwrapped(inner, reading) if isinstance(inner, dict) and wrapped(tuple(inner), reading) else inner


def opened(value: Object, reading: Reading, usable: Callable[[Object], bool]) -> list[Any] | None:
    """The events within an object that is not `usable` as it stands; or None if none are to be found."""
    paths = [name for field, name in reading.mapping if field in _PARTIES and name]
    if len(paths) == 2 and (page := _page(value, paths, reading)) is not None:
        return page
    if not paths and usable(flat := flattened(value)):
        return [flat]
    lists = [items for items in _lists(value, 2) if usable(items[0]) or usable(flattened(items[0]))]
    if len(lists) != 1:
        return None
    return [item if not isinstance(item, dict) or usable(item) else flattened(item) for item in lists[0]]


def flattened(value: Object, prefix: str = "", depth: int = _DEEPEST) -> Object:
    flat: Object = {}
    for key, inner in value.items():
        if isinstance(inner, dict) and depth > 1 and len(flat) < _MOST_FIELDS:
            flat |= flattened(inner, f"{prefix}{key}.", depth - 1)
        else:
            flat[prefix + key] = inner
    return flat


def _page(value: Object, paths: list[str], reading: Reading) -> list[Any] | None:
    """If both parties lie in one array, each of its items is an event."""
    one, other = (path.split(".") for path in paths)
    for depth in range(1, min(len(one), len(other))):
        if one[:depth] != other[:depth] or one[depth].isdecimal():
            break
        if isinstance(items := dig(value, one[:depth]), list):
            prefix = ".".join(one[:depth]) + "."
            names = [name for _, name in reading.mapping if name] + [each.column for each in reading.where]
            return [
                item
                | {
                    n: value_at(item, n.removeprefix(prefix))
                    if n.startswith(prefix) or n in item
                    else value_at(value, n)
                    for n in names
                }
                if isinstance(item, dict)
                else item
                for item in items
            ]
    return None


def _lists(value: Object, depth: int) -> Iterator[list[Any]]:
    """Those of objects. The lists in a list of groups, such as a season's rounds, count as one."""
    for inner in value.values():
        if isinstance(inner, dict) and depth > 1:
            yield from _lists(inner, depth - 1)
        elif isinstance(inner, list) and inner and isinstance(inner[0], dict):
            yield inner
            for key, first in inner[0].items() if depth > 1 else ():
                if isinstance(first, list) and first and isinstance(first[0], dict):
                    groups = (group.get(key) for group in inner if isinstance(group, dict))
                    yield [item for group in groups if isinstance(group, list) for item in group]
