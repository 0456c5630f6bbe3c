"""The names in a column: checked, and then folded and renamed as the user asks."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.rows import Sieve, flags
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.events import Reading, folded

_SPACE, _DELETE = 32, 127


def names_of(
    sieve: Sieve, field: str, reading: Reading, text: pa.StringArray = None, optional: bool = False
) -> pa.StringArray:
    text, column = sieve.text(field) if text is None else text, sieve.fields[field]
    used, bounds = text_buffers(text)
    lengths = np.diff(bounds)
    if not optional:
        sieve.reject(lengths == 0, "missing_field", column, lambda _: (f"{column} is empty; expected a name", ""))
    doubtful = lengths > reading.max_name_length
    if len(used) and (used.min() <= _SPACE or used.max() >= _DELETE):
        doubtful |= flags(pc.match_substring_regex(text, r"^ | $|[^ -~]"))
    if not doubtful.any():
        return text
    if optional:
        text = pc.utf8_trim_whitespace(text)
        doubtful &= flags(pc.not_equal(text, ""))
    parse = partial(adapter(wire.Name).validate_python, context=reading)
    values, codes = sieve.distinct(column, pc.if_else(doubtful, text, "plain"), parse, "invalid_name", doubtful)
    return pc.if_else(doubtful, pa.array([value or "" for value in values], pa.string()).take(codes), text)


def renamed(names: pa.StringArray, reading: Reading) -> pa.StringArray:
    if not (reading.fold_names or reading.aliases):
        return names
    fold, encoded = folded if reading.fold_names else str, names.dictionary_encode()
    aliases = {fold(old): fold(new) for old, new in reading.aliases}

    def final(name: str) -> str:
        """A team may have been renamed more than once."""
        for _ in aliases:
            if name not in aliases:
                break
            name = aliases[name]
        return name

    return pa.array([final(fold(name)) for name in encoded.dictionary.to_pylist()], pa.string()).take(encoded.indices)
