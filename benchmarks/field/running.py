"""Reading a real stream, and running the monitor over a version of it."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.monitor.engine.shard import Applied, Shard
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings

Columns = dict[str, np.ndarray]


def read(path: Path, *names: str) -> Columns:
    """The columns `names` hold names, which become numbers from 0."""
    table = csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())))
    columns = {name: table[name].to_numpy() for name in table.column_names}
    if not names:
        return columns
    ids = np.unique(np.concatenate([columns[name] for name in names]).astype(str), return_inverse=True)[1]
    return columns | dict(zip(names, np.split(ids, len(names)), strict=True))


def cut(columns: Columns, end: int) -> Columns:
    return {name: values[:end].copy() for name, values in columns.items()}


def watched(columns: Columns, **settings: object) -> Applied:
    """The result of watching the columns to their end. Its forecasts include those of a last, open race."""
    reading = wiring.reading(MonitorSettings(**settings))
    batch = validate(arrow_chunk(pa.table(columns), "field", 1, reading), reading)
    shard = Shard(MonitorSettings(**settings), {}, journal=False)
    applied = shard.apply(batch, dead_letters=False, forecasts=True)
    applied.forecasts.extend(shard.finish())
    if failures := shard.router.failures:
        raise RuntimeError(f"no figure can be given, since a detector failed: {failures}")
    return applied


def changepoints(applied: Applied) -> list[dict]:
    return [json.loads(line.text) for line in applied.lines if line.type == "changepoint"]


def first_warnings(applied: Applied) -> list[dict]:
    """The first warning of each incident that has one."""
    alerts = (json.loads(line.text) for line in reversed(applied.lines) if line.type != "segment")
    return list({alert["incident"]: alert for alert in alerts if alert["severity"] == "warning"}.values())
