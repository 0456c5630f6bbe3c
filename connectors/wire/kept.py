"""The form in which an event's id and kept columns travel: one text, with a separator between its parts.

The parts are the id, and then each column's name and value. The column `kept` of a batch has all but the id.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_buffers, text_column
from shiftwatch.connectors.wire.events import NOT_TEXT
from shiftwatch.core.native.text import Text

MAX_VALUE_CHARS = 1000
"""A longer value is cut."""
_SEPARATOR = "\0"


def kept_column(columns: dict[str, pa.StringArray]) -> pa.StringArray:
    """Joins the cells of the kept columns, which are given by name."""
    parts = []
    for name, cells in columns.items():
        values = pc.replace_substring(pc.utf8_ltrim(cells.fill_null(""), NOT_TEXT), _SEPARATOR, "")
        parts += [name, pc.utf8_slice_codeunits(values, 0, MAX_VALUE_CHARS)]
    return pc.binary_join_element_wise(*parts, _SEPARATOR)


def kept_texts(events: pa.RecordBatch, rows: Any) -> Text | None:
    """The texts of some rows of a batch, or None if the batch has neither ids nor kept columns."""
    has_columns = events["kept"].null_count < len(events)
    if not has_columns and events["id"].null_count == len(events):
        return None
    texts = events["id"].fill_null("")
    if has_columns:
        texts = pc.binary_join_element_wise(texts, events["kept"], _SEPARATOR, null_handling="skip")
    return text_buffers(texts if len(rows) == len(events) else texts.take(rows))


def has_columns(texts: Text) -> bool:
    return bool((texts[0] == ord(_SEPARATOR)).any())


def as_list(texts: Text) -> list[str]:
    return list(text_column(*texts).to_pylist())


def parsed(text: str) -> tuple[str | None, dict[str, str]]:
    """An event's id, and those of its kept columns that have a value."""
    if _SEPARATOR not in text:
        return text or None, {}
    identifier, *parts = text.split(_SEPARATOR)
    return identifier or None, {name: value for name, value in zip(parts[::2], parts[1::2], strict=True) if value}


def without_id(text: str) -> str:
    return "".join(text.partition(_SEPARATOR)[1:])
