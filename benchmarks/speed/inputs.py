"""The files that the speed benchmark reads, made from the real streams."""

from itertools import cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from benchmarks.field import DATA
from benchmarks.field.running import read
from shiftwatch.monitor.commands.simulate import json_lines


def real_edges(edges: int) -> pa.Table:
    """The streams end to end, again and again, each time with fresh names and later times."""
    parts = []
    latest = 0
    for number, path in enumerate(cycle(sorted((DATA / "edges").glob("*.csv*")))):
        if sum(map(len, parts)) >= edges:
            break
        columns = read(path, "source", "target")
        times = columns["time"] + (latest and latest - columns["time"][0])
        named = {
            end: pc.binary_join_element_wise(f"u{number}", pa.array(columns[end]).cast(pa.string()), "_")
            for end in ("source", "target")
        }
        parts.append(pa.table(named | {"time": times}))
        latest = int(times[-1]) + 1
    return pa.concat_tables(parts)


def in_streams(edges: pa.Table, streams: int, first: int) -> pa.Table:
    """Deals the edges out to streams in turn, after the `first`, which all go to one."""
    rows = np.arange(len(edges))
    return edges.append_column("stream", pa.array(np.where(rows < first, 0, rows % streams)))


def results(name: str) -> pa.Table:
    """A file of matches or races, with its dates as text."""
    dates = dict.fromkeys(("time", "date"), pa.string())
    return pyarrow.csv.read_csv(DATA / f"{name}.csv.gz", convert_options=pyarrow.csv.ConvertOptions(column_types=dates))


def with_corrections(matches: pa.Table, every: int) -> pa.Table:
    """Gives the matches ids, and sends one in `every` again 20 matches later, with its scores swapped."""
    matches = matches.append_column("id", pa.array(np.arange(len(matches))))
    rows = np.arange(0, len(matches), every)
    swap = {"home_score": "away_score", "away_score": "home_score"}
    corrected = matches.take(rows).rename_columns(swap).select(matches.column_names)
    places = np.append(np.arange(len(matches)), rows + 20)
    return pa.concat_tables([matches, corrected]).take(np.argsort(places, kind="stable"))


def written(table: pa.Table, path: Path) -> Path:
    """Writes a table in the format that the path's suffix names."""
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path)
        return path
    with pa.output_stream(path) as file:
        if path.suffix == ".jsonl":
            for batch in table.to_batches(2**16):
                file.write(json_lines(batch))
        else:
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(quoting_header="none"))
    return path
