"""Declared state: a class lists its fields, and this module saves, loads and renumbers them.

    class Example(Stateful):
        start: Moment
        alarms: dict[Id, int]
        ratings: Annotated[Table, RATING, ById()]

Every annotation in the class body is a stored field. Its key is its name, without a leading underscore. Attributes
that only `__init__` sets, such as settings and caches, are not stored. A field's type says how it is stored:

| Type                                       | Stored as                        |
|--------------------------------------------|----------------------------------|
| number, text, array, `dict[str, Array]`    | itself                           |
| `Annotated[Table, ROW_TYPE]`               | its columns, by name             |
| `Stateful`, dataclass, named tuple         | its fields, by name              |
| list, set, deque, tuple of plain values    | a list                           |
| any other dictionary                       | a list of (key, value) pairs     |

The ids of names change when expired names are dropped. `Id`, `WeakId`, `IdColumns` and `ById` mark where they are.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Immutable, Ints, State, columns_of, grown, table_of

_Value = TypeVar("_Value")

Id = Annotated[int, "id"]
"""The id of a name. Renumbering keeps that name, even if it has expired."""
WeakId = Annotated[int, "weak id"]
"""An id that does not keep its name. It becomes -1 if the name is dropped."""


@dataclass(frozen=True)
class IdColumns:
    """Marks the columns of a table, or of a dictionary of arrays, that hold ids. -1 stands for no name."""

    names: tuple[str, ...]
    weak: bool = False


@dataclass(frozen=True)
class ById:
    """Marks an array that has a row for each id, after `first_row` other rows. Rows that it lacks count as zeros."""

    first_row: int = 0


class Renumbering:
    """Gives each id in `kept`, which is sorted, its position there. Every other id becomes -1."""

    def __init__(self, kept: Ints) -> None:
        self.kept = kept
        self._new = np.full(int(kept.max(initial=-1)) + 2, -1, np.int32)
        self._new[kept] = np.arange(len(kept))

    @staticmethod
    def keeping(wanted: Flags, referenced: Iterable[Array | int]) -> "Renumbering":
        """Keeps the ids that `wanted` marks, and those that `Stateful.referenced_ids` yields."""
        # The extra last place is where -1 falls.
        kept = np.append(wanted, False)
        for ids in referenced:
            kept[ids] = True
        return Renumbering(np.flatnonzero(kept[:-1]))

    def id(self, old: int) -> int:
        return int(self._new[min(old, len(self._new) - 1)])

    def ids(self, old: Array) -> Array:
        return self._new[np.minimum(old, len(self._new) - 1)]

    def rows(self, by_id: Array, first_row: int = 0) -> Array:
        """The rows of the kept ids, after the rows before `first_row`."""
        rows = np.append(np.arange(first_row), first_row + self.kept)
        return grown(by_id, first_row + len(self._new) - 1)[rows]


class Stateful:
    """An object with stored fields. It is made with this run's settings, and then loaded in place."""

    def save(self) -> State:
        """The stored fields, as plain data. Arrays are not copied."""
        values = self.values_to_save()
        return {
            key: codec.save(values[name] if name in values else getattr(self, name))
            for name, key, codec in _fields(type(self))
        }

    def load(self, state: State) -> None:
        for name, key, codec in _fields(type(self)):
            setattr(self, name, codec.load(state[key], getattr(self, name)))
        self.after_load()

    def referenced_ids(self) -> Iterator[Array | int]:
        """Yields the ids that renumbering must keep, singly or in arrays. They may repeat, and may include -1."""
        for name, _, codec in _fields(type(self)):
            if codec.has_ids:
                yield from codec.referenced_ids(getattr(self, name))

    def renumber(self, renumbering: Renumbering) -> None:
        """Replaces the marked ids. A class extends this for ids that no mark can describe."""
        for name, _, codec in _fields(type(self)):
            if codec.has_ids:
                setattr(self, name, codec.renumbered(getattr(self, name), renumbering))

    def values_to_save(self) -> dict[str, Any]:
        """Values to save in place of some fields' own, by name: for example, only the rows that are in use."""
        return {}

    def after_load(self) -> None:
        """Recomputes whatever follows from the stored fields."""


def saved(kind: type[_Value], value: _Value) -> State:
    """A dataclass's fields, as plain data."""
    return cast(State, _codec(kind).save(value))


def loaded(kind: type[_Value], state: State) -> _Value:
    """The inverse of `saved`."""
    return cast(_Value, _codec(kind).load(state, None))


def with_arrays(state: Any, change: Callable[[Array], Array]) -> Any:
    """A copy of some saved state, in which `change` has been applied to each array."""
    if isinstance(state, np.ndarray):
        return change(state)
    if isinstance(state, dict):
        return {key: with_arrays(value, change) for key, value in state.items()}
    return [with_arrays(item, change) for item in state] if isinstance(state, (list, tuple)) else state


def copied(state: State) -> State:
    """A copy of some saved state. It shares the arrays that are `Immutable`."""
    return cast(State, with_arrays(state, lambda array: array if isinstance(array, Immutable) else array.copy()))


class _Codec:
    """Saves, loads and renumbers the values of one type. This base class is for plain values, which need nothing."""

    has_ids = False
    is_plain = False

    def save(self, value: Any) -> Any:
        return value

    def load(self, state: Any, current: Any) -> Any:
        """`current` is the value that the loaded one replaces, or None."""
        return state

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        return iter(())

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        return value


class _Scalar(_Codec):
    is_plain = True

    def __init__(self, marks: list[Any]) -> None:
        self.is_strong = "id" in marks
        self.has_ids = self.is_strong or "weak id" in marks

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        if self.is_strong:
            yield value

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        return renumbering.id(value) if self.has_ids else value


class _Arrays(_Codec):
    """An array, a table, or a dictionary of arrays."""

    def __init__(self, marks: list[Any]) -> None:
        self.row_type = next((mark for mark in marks if isinstance(mark, np.dtype)), None)
        self.by_id = next((mark for mark in marks if isinstance(mark, ById)), None)
        self.id_columns = next((mark for mark in marks if isinstance(mark, IdColumns)), IdColumns(()))
        self.has_ids = bool(self.by_id or self.id_columns.names)

    def save(self, value: Any) -> Any:
        return value if self.row_type is None else columns_of(value)

    def load(self, state: Any, current: Any) -> Any:
        if self.row_type is not None:
            return table_of(self.row_type, state)
        return dict(state) if isinstance(state, dict) else np.asarray(state)

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        if self.id_columns.names and not self.id_columns.weak and len(value):
            yield from (value[name] for name in self.id_columns.names)

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        if self.by_id:
            value = renumbering.rows(value, self.by_id.first_row)
        for name in self.id_columns.names if len(value) else ():
            value[name] = renumbering.ids(value[name])
        return value


class _Part(_Codec):
    """A `Stateful` object within another."""

    has_ids = True

    def __init__(self, kind: type[Stateful]) -> None:
        self.kind = kind

    def save(self, value: Any) -> Any:
        return value.save()

    def load(self, state: Any, current: Any) -> Any:
        part = self.kind() if current is None else current
        part.load(state)
        return part

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        yield from value.referenced_ids()

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        value.renumber(renumbering)
        return value


class _Record(_Codec):
    """A dataclass or a named tuple. Loading and renumbering make a new one."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.fields = _fields(kind)
        self.has_ids = any(codec.has_ids for _, _, codec in self.fields)
        self.is_list = issubclass(kind, tuple) and all(codec.is_plain for _, _, codec in self.fields)

    def save(self, value: Any) -> Any:
        if self.is_list:
            return value
        return {key: codec.save(getattr(value, name)) for name, key, codec in self.fields}

    def load(self, state: Any, current: Any) -> Any:
        if self.is_list:
            return self.kind(*state)
        return self.kind(**{name: codec.load(state[key], None) for name, key, codec in self.fields})

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        for name, _, codec in self.fields:
            if codec.has_ids:
                yield from codec.referenced_ids(getattr(value, name))

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        if not self.has_ids:
            return value
        fields = {name: codec.renumbered(getattr(value, name), renumbering) for name, _, codec in self.fields}
        return self.kind(**fields)


class _Collection(_Codec):
    """A list, set, deque or tuple."""

    def __init__(self, kind: type, item: _Codec) -> None:
        self.kind = kind
        self.item = item
        self.has_ids = item.has_ids

    def save(self, value: Any) -> Any:
        items = sorted(value) if self.kind in (set, frozenset) else list(value)
        return items if self.item.is_plain else [self.item.save(item) for item in items]

    def load(self, state: Any, current: Any) -> Any:
        return self.kind(state if self.item.is_plain else [self.item.load(item, None) for item in state])

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        for item in value:
            yield from self.item.referenced_ids(item)

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        return self.kind(self.item.renumbered(item, renumbering) for item in value) if self.has_ids else value


class _Dictionary(_Codec):
    def __init__(self, kind: type, key: _Codec, item: _Codec) -> None:
        self.kind = kind
        self.key = key
        self.item = item
        self.has_ids = key.has_ids or item.has_ids

    def save(self, value: Any) -> Any:
        if self.key.is_plain and self.item.is_plain:
            return list(value.items())
        return [(self.key.save(key), self.item.save(item)) for key, item in value.items()]

    def load(self, state: Any, current: Any) -> Any:
        if self.key.is_plain and self.item.is_plain:
            return self.kind(dict(state))
        return self.kind({self.key.load(key, None): self.item.load(item, None) for key, item in state})

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        for key, item in value.items():
            yield from self.key.referenced_ids(key)
            yield from self.item.referenced_ids(item)

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        keys = [self.key.renumbered(key, renumbering) for key in value]
        items = [self.item.renumbered(item, renumbering) for item in value.values()]
        return self.kind(dict(zip(keys, items, strict=True)))


class _Optional(_Codec):
    """A value or None. An optional `Stateful` depends on a setting, so it is loaded only if both runs have it."""

    def __init__(self, inner: _Codec) -> None:
        self.inner = inner
        self.has_ids = inner.has_ids
        self.is_plain = inner.is_plain

    def save(self, value: Any) -> Any:
        return None if value is None else self.inner.save(value)

    def load(self, state: Any, current: Any) -> Any:
        if isinstance(self.inner, _Part) and (state is None or current is None):
            return current
        return None if state is None else self.inner.load(state, current)

    def referenced_ids(self, value: Any) -> Iterator[Array | int]:
        return iter(()) if value is None else self.inner.referenced_ids(value)

    def renumbered(self, value: Any, renumbering: Renumbering) -> Any:
        return None if value is None else self.inner.renumbered(value, renumbering)


class _OneOf(_Codec):
    """One of several dataclasses that hold no ids. They are told apart by their keys."""

    def __init__(self, kinds: list[type]) -> None:
        self.by_keys = {frozenset(key for _, key, _ in _fields(kind)): _codec(kind) for kind in kinds}

    def save(self, value: Any) -> Any:
        return saved(type(value), value)

    def load(self, state: Any, current: Any) -> Any:
        return self.by_keys[frozenset(state)].load(state, None)


_known_fields: dict[type, list[tuple[str, str, _Codec]]] = {}


def _fields(kind: type) -> list[tuple[str, str, _Codec]]:
    """The name, the stored key and the codec of each of a class's fields, with those of its bases first."""
    if kind not in _known_fields:
        hints = get_type_hints(kind, include_extras=True)
        stored = {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}
        _known_fields[kind] = [(name, name.removeprefix("_"), _codec(hint)) for name, hint in stored.items()]
    return _known_fields[kind]


def _codec(hint: Any) -> _Codec:
    """The codec for a field's type."""
    hint, *marks = get_args(hint) if get_origin(hint) is Annotated else [hint]
    kind = get_origin(hint) or hint
    arguments = get_args(hint)
    if kind in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        return _Optional(_codec(options[0]) if len(options) == 1 else _OneOf(options))
    if kind is np.ndarray or hint == dict[str, Array]:
        return _Arrays(marks)
    if kind in (int, float, bool, str, Any, Literal):
        return _Scalar(marks)
    if kind is Counter:
        return _Dictionary(Counter, _codec(arguments[0]), _Scalar([]))
    if kind is dict:
        return _Dictionary(dict, _codec(arguments[0]), _codec(arguments[1]))
    if kind in (list, set, frozenset, deque) or (kind is tuple and arguments[1] is ...):
        return _Collection(kind, _codec(arguments[0]))
    if kind is tuple and all(argument in (int, float, bool, str) for argument in arguments):
        return _Collection(tuple, _Scalar([]))
    if issubclass(kind, Stateful):
        return _Part(kind)
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        return _Record(kind)
    raise TypeError(f"a field of the type {hint} cannot be stored")
