"""On real edges."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.field import DATA
from benchmarks.field.running import read
from benchmarks.harness.processes import SHIFTWATCH
from benchmarks.online import watch
from benchmarks.speed import Row, rates, seconds
from benchmarks.speed.arrays import focus_rate
from benchmarks.speed.processes import run
from shiftwatch.core.signals.registry import SIGNAL_NAMES
from shiftwatch.monitor.commands.simulate import json_lines

_ON_ARRAYS = {"Higgs": "higgs_retweets", "Sanremo": "sanremo_retweets", "MathOverflow": "mathoverflow"}
_ARROW = """
import sys, pyarrow as pa, pyarrow.csv, pyarrow.json
text = pa.schema({"source": pa.string(), "target": pa.string()})
if sys.argv[1].endswith(".csv"):
    table = pyarrow.csv.read_csv(sys.argv[1], convert_options=pyarrow.csv.ConvertOptions(column_types=text))
else:
    table = pyarrow.json.read_json(sys.argv[1])
pa.chunked_array(table["source"].chunks + table["target"].chunks).dictionary_encode()
"""


def joined(edges: int) -> pa.Table:
    """The files end to end, again and again, each time with fresh names and later times."""
    parts, latest = [], 0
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


def written(table: pa.Table, stem: Path) -> None:
    pyarrow.csv.write_csv(table, stem.with_suffix(".csv"), pyarrow.csv.WriteOptions(quoting_style="none"))
    with stem.with_suffix(".jsonl").open("wb") as file:
        file.writelines(map(json_lines, table.to_batches(2**16)))


def _run_on_arrays(path: Path) -> tuple[Callable[..., object], int]:
    """A function that runs the detectors over a file's edges, and the number of edges."""
    columns = read(path, "source", "target")
    ends = pa.array(np.stack([columns["source"], columns["target"]], axis=1).ravel()).dictionary_encode().indices
    edges = tuple(np.array(column) for column in ends.to_numpy().reshape(-1, 2).T)
    return partial(watch, edges, True, seconds=columns["time"]), len(edges[0])


def _cost_of_groups() -> Row:
    runs = [_run_on_arrays(path) for path in sorted((DATA / "edges").glob("*.csv*"))]
    others = [name for name in SIGNAL_NAMES if name != "group"]
    taken = [[seconds(partial(work, signals=signals)) for signals in (SIGNAL_NAMES, others)] for work, _ in runs]
    every, without = sum(edges for _, edges in runs) / np.sum(taken, axis=0)
    return rates(f"All {len(runs)} streams, on arrays", every, "without the signal `group`", without)


def rows(events: int, folder: Path) -> Iterator[Row]:
    if not (DATA / "edges").is_dir():
        yield [f"Skipped: there is no {DATA / 'edges'}; see docs/figures.md", "", "", ""]
        return
    for title, name in _ON_ARRAYS.items():
        work, edges = _run_on_arrays(DATA / "edges" / f"{name}.csv.gz")
        yield rates(f"{title}, on arrays", edges / seconds(work, 9), "FOCuS", focus_rate())
    yield _cost_of_groups()
    written(table := joined(events // 2), folder / "whole")
    written(table[:3000], folder / "start")
    ours, theirs = partial(run, SHIFTWATCH, "watch"), partial(run, sys.executable, "-c", _ARROW)

    def kept(file: Path) -> None:
        ours(file, "--state", folder / f"state-{time.time()}")

    def less_the_start(suffix: str, *works: object) -> list[float]:
        """The runs take turns, so that a slow spell of the machine falls on all."""
        files = [folder / f"{stem}.{suffix}" for stem in ("whole", "start")]
        taken = [[np.subtract(*(seconds(partial(work, f), 1) for f in files)) for work in works] for _ in range(5)]
        return [len(table) / statistics.median(own) for own in zip(*taken, strict=True)]

    plain, arrow, with_state = less_the_start("csv", ours, theirs, kept)
    yield rates(f"{len(table):,} edges with times, CSV to alerts", plain, "pyarrow reading and encoding", arrow)
    yield rates("The same with `--state`", with_state, "without", plain)
    lines, arrow = less_the_start("jsonl", ours, theirs)
    yield rates("The same as JSON Lines", lines, "pyarrow reading and encoding", arrow)
