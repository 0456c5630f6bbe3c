"""Real data through each interface, without start-up."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import httpx
import pyarrow as pa
from openskill.models import PlackettLuce

from benchmarks.field import DATA
from benchmarks.harness.processes import Process, free_port, wait_for
from benchmarks.speed import Row, durations, inputs, rates, seconds
from benchmarks.speed.versions import OURS, RELEASE, Version, in_turn, released

_START_ROWS = 3000
"""The time for this number of rows counts as start-up. They reach most of the kernels."""
_POSTED_EDGES = 10_000
_PAGES = {
    "the list of streams": "streams?limit=50",
    "the list of alerts": "alerts",
    "a stream": "_stream?name=default",
}
_MONITOR = """
import sys, time, pyarrow.parquet, shiftwatch
table = pyarrow.parquet.read_table(sys.argv[1])
parts = table.to_pylist() if sys.argv[2] == "singly" else [table]
warm = shiftwatch.Monitor()
warm.update(table[:10_000])
for part in parts[:1000] if sys.argv[2] == "singly" else ():
    warm.update(part)
monitor = shiftwatch.Monitor()
began = time.perf_counter()
for part in parts:
    monitor.update(part)
print(len(table) / (time.perf_counter() - began))
"""
Rate = Callable[[Version], float]


def _watch(version: Version, file: Path) -> None:
    version.run("watch", file)


def _watch_with_state(version: Version, file: Path) -> None:
    version.run("watch", file, "--state", mkdtemp(dir=file.parent))


def _watch_stdin(version: Version, file: Path) -> None:
    with file.open("rb") as source:
        version.run("watch", "-", "--listen", "off", stdin=source)


def _file_rate(table: pa.Table, file: Path, watch: Callable[[Version, Path], None] = _watch) -> Rate:
    whole = inputs.written(table, file)
    start = inputs.written(table[:_START_ROWS], file.with_name(f"start-{file.name}"))

    def rate(version: Version) -> float:
        whole_seconds, start_seconds = (seconds(partial(watch, version, own), 1) for own in (whole, start))
        return (len(table) - _START_ROWS) / (whole_seconds - start_seconds)

    return rate


def _monitor_rate(table: pa.Table, file: Path, manner: str) -> Rate:
    inputs.written(table, file)
    return lambda version: float(version.python(_MONITOR, file, manner))


def _openskill_rate(matches: pa.Table) -> float:
    model = PlackettLuce()
    ratings = defaultdict(model.rating)
    pairs = list(zip(matches["winner"].to_pylist(), matches["loser"].to_pylist(), strict=True))
    began = time.perf_counter()
    for winner, loser in pairs:
        sides = [[ratings[winner]], [ratings[loser]]]
        model.predict_win(sides)
        (ratings[winner],), (ratings[loser],) = model.rate(sides)
    return len(pairs) / (time.perf_counter() - began)


@contextmanager
def _serving(version: Version, folder: Path) -> Iterator[httpx.Client]:
    address = f"127.0.0.1:{free_port()}"
    command = [*version.command, "serve", "--listen", address, "--state", mkdtemp(dir=folder)]
    with (
        Process(command, folder / "served", version.env),
        httpx.Client(base_url=f"http://{address}", timeout=60) as client,
    ):
        wait_for(lambda: client.get("/readyz").is_success, "the monitor")
        yield client


def _served(version: Version, bodies: list[bytes], folder: Path) -> list[float]:
    """The rate at which posts are taken, and then the seconds that each page's data takes."""
    with _serving(version, folder) as client:
        client.post("/v1/events", content=bodies[0]).raise_for_status()
        began = time.perf_counter()
        for body in bodies[1:]:
            client.post("/v1/events", content=body).raise_for_status()
        rate = _POSTED_EDGES * len(bodies[1:]) / (time.perf_counter() - began)

        def get(path: str) -> None:
            client.get(f"/v1/{path}").raise_for_status()

        return [rate, *(seconds(partial(get, path), 9) for path in _PAGES.values())]


def _http_rows(edges: pa.Table, folder: Path) -> Iterator[Row]:
    parts = (edges[at : at + _POSTED_EDGES] for at in range(0, len(edges) - _POSTED_EDGES, _POSTED_EDGES))
    bodies = [inputs.written(part, folder / "post.jsonl").read_bytes() for part in parts]
    ours, theirs = (_served(version, bodies, folder) for version in (OURS, released()))
    yield rates(f"Edges over HTTP, {_POSTED_EDGES:,} a post", ours[0], RELEASE, theirs[0])
    for page, own, other in zip(_PAGES, ours[1:], theirs[1:], strict=True):
        yield durations(f"The dashboard's data for {page}", own, RELEASE, other)


def _beside_release(work: str, rate: Rate) -> Row:
    ours, theirs = in_turn(partial(rate, version) for version in (OURS, released()))
    return rates(work, ours, RELEASE, theirs)


def _edge_rows(edges: pa.Table, folder: Path) -> Iterator[Row]:
    for form, suffix in {"CSV": "csv", "JSON Lines": "jsonl", "Parquet": "parquet", "gzipped CSV": "csv.gz"}.items():
        yield _beside_release(f"Edges, from {form} to alerts", _file_rate(edges, folder / f"edges.{suffix}"))
    yield _beside_release("Edges, with `--state`", _file_rate(edges, folder / "edges.csv", _watch_with_state))
    yield _beside_release("Edges, from standard input", _file_rate(edges, folder / "edges.csv", _watch_stdin))
    some = edges[: len(edges) // 4]
    in_streams = inputs.in_streams(some, 100, first=_START_ROWS)
    yield _beside_release("Edges, in 100 streams", _file_rate(in_streams, folder / "streams.csv"))
    yield _beside_release("`Monitor`, a table of edges", _monitor_rate(some, folder / "some.parquet", "whole"))
    yield _beside_release(
        "`Monitor`, one edge at a time", _monitor_rate(edges[:50_000], folder / "few.parquet", "singly")
    )
    yield from _http_rows(some, folder)


def _result_rows(folder: Path) -> Iterator[Row]:
    tennis = inputs.results("pools/atp")
    ours, theirs = in_turn([partial(_file_rate(tennis, folder / "tennis.csv"), OURS), partial(_openskill_rate, tennis)])
    yield rates("Tennis, from CSV to alerts", ours, "OpenSkill, only forecasting and rating", theirs)
    league = inputs.results("leagues/nba")
    plain = _file_rate(league, folder / "league.csv")
    yield _beside_release("Basketball, from CSV to alerts", plain)
    corrected = _file_rate(inputs.with_corrections(league, 100), folder / "corrected.csv")
    ours, theirs = in_turn(partial(rate, OURS) for rate in (corrected, plain))
    yield rates("The same, with one result in 100 corrected", ours, "without", theirs)
    yield _beside_release("Formula 1, in starters", _file_rate(inputs.results("pools/f1"), folder / "races.csv"))
    yield _beside_release(
        "`Monitor`, one match at a time", _monitor_rate(tennis[:8000], folder / "atp.parquet", "singly")
    )


def rows(events: int, folder: Path) -> Iterator[Row]:
    if not (DATA / "edges").is_dir():
        yield [f"Skipped: there is no {DATA / 'edges'}; see docs/figures.md", "", "", ""]
        return
    yield from _edge_rows(inputs.real_edges(events // 5), folder)
    yield from _result_rows(folder)
