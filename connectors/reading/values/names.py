"""Validates the names in a column, and then folds and renames them as the user asks."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.events import NOT_TEXT, Reading, folded


def names_of(
    checker: RowChecker, field: str, reading: Reading, text: pa.StringArray = None, optional: bool = False
) -> pa.StringArray:
    """Returns a field's names, trimmed and normalised, and rejects the rows whose names are invalid.

    Only names that are too long, padded or not printable ASCII need the slow check. An `optional` name may be empty.
    """
    text, column = checker.text(field) if text is None else text, checker.fields[field]
    utf8, bounds = text_buffers(text)
    lengths = np.diff(bounds)
    if not optional:
        checker.reject(lengths == 0, "missing_field", column, lambda _: (f"{column} is empty; expected a name", ""))
    unusual = lengths > reading.max_name_length
    if len(utf8) and (utf8.min() <= ord(" ") or utf8.max() > ord("~")):
        unusual |= as_mask(pc.match_substring_regex(text, r"^ | $|[^ -~]"))
    if not unusual.any():
        return text
    if optional:
        text = pc.utf8_trim_whitespace(text)
        unusual &= as_mask(pc.not_equal(text, ""))
    parse = partial(adapter(wire.Name).validate_python, context=reading)
    values, codes = checker.distinct(column, pc.if_else(unusual, text, "plain"), parse, "invalid_name", unusual)
    return pc.if_else(unusual, pa.array([value or "" for value in values], pa.string()).take(codes), text)


def checked_name(value: object, reading: Reading) -> str:
    """Validates and renames one name. Raises ValueError if it is not one."""
    text = str(value).encode(errors="replace").decode() if type(value) in (str, int) else NOT_TEXT
    return _renamer(reading)(adapter(wire.Name).validate_python(text, context=reading))


def given_name(text: str, reading: Reading) -> str:
    """Cleans and renames a name that is only looked for. One that no event could have is simply not found."""
    return _renamer(reading)(wire.cleaned(text))


def renamed(names: pa.StringArray, reading: Reading) -> pa.StringArray:
    """Applies the user's folding and aliases to `names`."""
    if not (reading.fold_names or reading.aliases):
        return names
    encoded = names.dictionary_encode()
    return pa.array(map(_renamer(reading), encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


@lru_cache(maxsize=16)
def _renamer(reading: Reading) -> Callable[[str], str]:
    fold = folded if reading.fold_names else str
    aliases = {fold(old): fold(new) for old, new in reading.aliases}

    def final(name: str) -> str:
        """Follows a chain of aliases, since a team may have been renamed more than once."""
        name = fold(name)
        for _ in aliases:
            if name not in aliases:
                break
            name = aliases[name]
        return name

    return final
