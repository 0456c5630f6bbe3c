"""Validates the names in a column, and then folds and renames them as the user asks."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.reading.layout import EDGE_SIDES, PARTY_IDS
from shiftwatch.connectors.reading.rows import RowChecker, as_mask
from shiftwatch.connectors.reading.values.timestamps import adapter
from shiftwatch.connectors.wire import events as wire
from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.events import ABSENT, NOT_TEXT, ROUNDED_ID, Reading, folded

_NO_ACCOUNT = pa.array(["[deleted]", "[removed]", "[unknown]", "REDACTED", "#N/A", "N/A", "n/a", "\\N"])
"""Names that stand for nobody."""
_NO_TEAM = pa.array([*_NO_ACCOUNT.to_pylist(), "BYE", "Bye", "bye", "(bye)", "(Bye)", "(BYE)"])
_PLACEHOLDERS = frozenset(_NO_TEAM.to_pylist())
UNDECIDED = pa.array(["", "TBD", "TBA", "tbd", "tba"])
"""These stand for nobody only in a fixture. TBA is also Tampa Bay."""
_NO_ID = pa.array([*ABSENT, "\\n", "-1"])


def names_of(
    checker: RowChecker, field: str, reading: Reading, text: pa.StringArray = None, optional: bool = False
) -> pa.StringArray:
    """Returns a field's names, trimmed and normalised, and rejects the rows whose names are invalid.

    Only names that are too long, padded or not printable ASCII need the slow check. An `optional` name may be empty.
    """
    text = checker.text(field) if text is None else text
    column = checker.fields[field]
    utf8, bounds = text_buffers(text)
    lengths = np.diff(bounds)
    if not optional:
        checker.reject(lengths == 0, "missing_field", column, lambda _: (f"{column} is empty; expected a name", ""))
    unusual = lengths > reading.max_name_length
    data = utf8.tobytes()
    if b"+" in data or (b"." in data and b".0" in data):
        is_rounded = as_mask(pc.match_substring_regex(text, ROUNDED_ID)) & reading.asks
        fault = "an id that has lost its last digits, so that different ones look the same; export the ids as text"
        checker.reject(is_rounded, "rounded_id", column, lambda row: (f'{column} is "{text[row]}", {fault}', ""))
        unusual |= as_mask(pc.ends_with(text, ".0"))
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


def is_ordinary(name: str) -> bool:
    """Whether a name is sure to be no placeholder, and no number that has been through a float."""
    return name not in _PLACEHOLDERS and "+" not in name and not name.endswith(".0")


def skip_placeholders(checker: RowChecker, cells: pa.StringArray, reading: Reading) -> None:
    if reading.asks:
        placeholders = _NO_ACCOUNT if checker.rows.layout.sides == EDGE_SIDES else _NO_TEAM
        checker.skip(as_mask(pc.is_in(cells, placeholders)), "placeholder")


def ids_of(checker: RowChecker, party: str, names: pa.StringArray, reading: Reading) -> pa.StringArray:
    """Each party's id, or null. A name that the user has renamed has none, since the user has said who that is."""
    preset = checker.rows.layout.preset
    if PARTY_IDS.get(party) in checker.fields:
        cells = checker.text(PARTY_IDS[party])
        is_absent = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), _NO_ID)
        # The ids of a list of names are not matched up with them.
        cells = pc.if_else(pc.or_(is_absent, pc.match_substring_regex(cells, r"^[\x00\[]")), "", cells)
        ids = or_null(names_of(checker, PARTY_IDS[party], reading, cells, optional=True))
    elif preset and preset.data.get("ignore_case"):
        ids = pc.utf8_lower(names)
    else:
        return pa.nulls(checker.count, pa.string())
    aliased = pa.array([name for pair in reading.aliases for name in pair], pa.string())
    return pc.if_else(pc.is_in(names, aliased), None, ids)


def or_null(names: pa.StringArray) -> pa.StringArray:
    return pc.if_else(pc.equal(names, ""), None, names)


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
