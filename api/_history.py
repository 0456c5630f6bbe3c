"""The Python API: the commands detect, fit and simulate, on data in memory. Bad input raises ValueError."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.account import Account
from shiftwatch.connectors.reading.columnar import arrow_chunk
from shiftwatch.connectors.reading.settle import settle
from shiftwatch.connectors.sources.files import by_time
from shiftwatch.connectors.wire.batch import Batch, joined
from shiftwatch.core.arrays import Array
from shiftwatch.monitor.offline import analysis, load, scenario
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import DetectSettings, FitSettings
from shiftwatch.monitor.streams.kinds import kind_of

_Settings = TypeVar("_Settings", bound=FitSettings)
_NOT_FOR_LIBRARY = {"as_json", "report", "csv"}


def detect(
    data: Any, *, model: str | None = None, method: str | None = None, changes: int | None = None, **options: Any
) -> dict[str, Any]:
    """The changepoints and segments of one stream's history, as `shiftwatch detect --json` prints them.

    `data` is a data frame, a mapping of columns, a path, or a pair of arrays: sources and targets, or with
    `model="bradley-terry"` winners and losers. `options` are the command's, such as `min_segment=500`.
    """
    settings = _settings(DetectSettings, model=model, method=method, changes=changes, **options)
    return analysis.detect(_loaded(data, settings), settings).result


def fit(data: Any, *, model: str | None = None, method: str | None = None, **options: Any) -> dict[str, Any]:
    """Estimates with 95% intervals, as `shiftwatch fit --json` prints them. The arguments are as for `detect`."""
    settings = _settings(FitSettings, model=model, method=method, **options)
    return analysis.fit(_loaded(data, settings), settings).result


def simulate(
    model: str,
    events: int,
    *,
    start: str = "",
    changes: Mapping[int, str] | None = None,
    teams: int = 20,
    seed: int = 0,
) -> dict[str, Array]:
    """Columns of simulated events. `start` and each of `changes` are written as in "delta=0.5" or "reverse"."""
    columns = scenario.simulate(model, events, start, changes or {}, teams, seed).columns(0, events)
    return {name: column.to_numpy(zero_copy_only=False) for name, column in columns.items()}


def _settings(kind: type[_Settings], **values: Any) -> _Settings:
    if unknown := values.keys() - (kind.model_fields.keys() - _NOT_FOR_LIBRARY):
        raise TypeError(f"there is no option {', '.join(sorted(unknown))}")
    try:
        return kind(**values)
    except ValidationError as error:
        raise InputError("; ".join(f"{fault['loc'][0]}: {fault['msg'].lower()}" for fault in error.errors())) from None


def _loaded(data: Any, settings: FitSettings) -> Loaded:
    found, receipt = load.streams(batch := _batch(data, settings), settings)
    # A program has no log to read, so a row that cannot be used is an error.
    if receipt.rejects:
        raise InputError(f"{receipt.rejects[0]} ({len(receipt.rejects):,} rows cannot be used)")
    load.account_for(batch, found, receipt, "the data")
    if len(found) > 1:
        raise InputError(f"the data holds {len(found)} streams; pass one, for example with where={{'stream': NAME}}")
    return found[0]


def _batch(data: Any, settings: FitSettings) -> Batch:
    reading = wiring.reading(settings)
    if isinstance(data, str | os.PathLike):
        return load.read([os.fspath(data)], reading)
    chunk = arrow_chunk(_table(data, settings), "data", 1, reading)
    reading, doubts = settle(iter([chunk]), "data", reading)
    return joined(by_time(joined(Account(silent=True).batches([chunk], "data", reading, doubts, ends=True))))


def _table(data: Any, settings: FitSettings) -> pa.Table:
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
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None or value != value else str(value) for value in values], pa.string())
