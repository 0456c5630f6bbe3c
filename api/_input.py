"""Converts the Python API's arguments to settings and batches of events."""

import os
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.conventions import learn_conventions
from shiftwatch.connectors.reading.diagnostics.read_report import ReadReport
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.formats.json.objects import object_chunk
from shiftwatch.connectors.reading.values.validate import Games, validate
from shiftwatch.connectors.sources.order import OrderCheck, in_order
from shiftwatch.connectors.wire.batch import Batch, Reject, joined
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.event_kind import kind_of
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings, InputSettings, fault_words

_Settings = TypeVar("_Settings", bound=InputSettings)
_COMMAND_LINE_ONLY = {"as_json", "report", "csv", "ratings"}
_JSON_SCALARS = {str, int, float, bool, type(None)}


def settings_of(kind: type[_Settings], values: Mapping[str, Any], among: Collection[str] | None = None) -> _Settings:
    """Validates keyword options. Raises TypeError for an unknown one, or one that is not in `among`, if given."""
    if unknown := values.keys() - (set(among or kind.model_fields) - _COMMAND_LINE_ONLY):
        raise TypeError(f"there is no option {', '.join(sorted(unknown))}")
    try:
        return kind(**values)
    except ValidationError as error:
        raise InputError(
            "; ".join(f"{fault['loc'][0]}: {fault_words(fault['msg'])}" for fault in error.errors())
        ) from None


def refuse(rejects: Sequence[Reject]) -> None:
    """Raises if any row was rejected, since a calling program would not see a line in the log."""
    if rejects:
        raise InputError(f"{rejects[0]} ({sum(reject.count for reject in rejects):,} rows cannot be used)")


def loaded(data: Any, settings: FitSettings) -> Loaded:
    """Loads `data`, which must hold exactly one stream."""
    found, receipt = load.streams(batch := batch_of(data, settings), settings)
    refuse(receipt.rejects)
    load.log_ingest(batch, found, receipt, "the data")
    if len(found) > 1:
        raise InputError(f"the data holds {len(found)} streams; pass one, for example with where={{'stream': NAME}}")
    return found[0]


def batch_of(data: Any, settings: InputSettings) -> Batch:
    """Reads a path or a table into one batch, in time order."""
    reading = wiring.reading(settings)
    if isinstance(data, str | os.PathLike):
        return load.read([os.fspath(data)], reading)
    chunk = arrow_chunk(as_table(data, settings), "data", 1, reading)
    reading = learn_conventions(iter([chunk]), "data", reading)
    report = ReadReport(silent=True)
    batch = joined(report.batches([(chunk, validate(chunk, reading, Games()))], "data", reading, ends=False))
    if report.faults:
        raise InputError(report.faults["data"])
    order = OrderCheck(reading)
    order.add(batch.events)
    return joined(in_order(batch, reading)) if order.must_sort else batch


def as_json(event: Mapping[Any, Any]) -> dict[str, Any]:
    """Returns a copy of an event, with NumPy, pandas and datetime values converted to JSON's types."""
    return {str(key): value if type(value) in _JSON_SCALARS else _json_value(value) for key, value in event.items()}


def batch_of_events(events: list[dict[str, Any]], reading: Reading) -> Batch:
    """Reads dictionaries into a batch, in the order given."""
    places = np.arange(1, len(events) + 1)
    return validate(object_chunk(events, "event", places, np.zeros(len(events), np.int32), reading), reading)


def _json_value(value: Any) -> Any:
    if isinstance(value, date | np.datetime64):
        return value.isoformat() if isinstance(value, date) else str(value.astype("datetime64[us]"))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return as_json(value)
    if isinstance(value, tuple | list):
        return list(map(_json_value, value))
    return None if type(value).__name__ == "NAType" else value


def as_table(data: Any, settings: InputSettings) -> pa.Table:
    """Converts a data frame, a mapping of columns, a pair of arrays or a list of pairs to an Arrow table."""
    pair = kind_of(settings.model or "directed").pair
    if isinstance(data, list) or (isinstance(data, np.ndarray) and data.ndim == 2):
        rows = np.asarray(data, object if isinstance(data, list) else None)
        data = tuple(rows.T) if rows.ndim == 2 and rows.shape[1] == 2 else tuple(data)
    if isinstance(data, tuple) and len(data) == 2:
        data = dict(zip(pair, data, strict=True))
    try:
        return pa.table(
            {str(name): _column(values) for name, values in data.items()} if hasattr(data, "items") else data
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"expected a data frame, columns of one length, a path or a pair of arrays ({error})"
        ) from None


def _column(values: Any) -> pa.Array:
    """Converts a column to Arrow. A column that Arrow cannot type becomes text."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None or value != value else str(value) for value in values], pa.string())
