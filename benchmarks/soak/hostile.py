"""Small inputs that expand without measure, each between two good records and under a cap on memory."""

import json
import os
import resource
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import zstandard

from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, resident_megabytes, wait_for
from benchmarks.tables import table

GOOD = b'{"source": "ann", "target": "bob"}\n'
_MEMORY_CAP = 4 * 10**9
_MAX_SECONDS = 2
"""Processor seconds beyond those that two good records take."""
_MAX_STATE_MEGABYTES = 30


def long_lists() -> bytes:
    """4.7 MB: 8 rows that each have a long source and 100,000 targets."""
    row = json.dumps({"source": "s" * 1000, "target": list(range(100_000))}, separators=(",", ":"))
    return GOOD + f"{row}\n".encode() * 8 + GOOD


def junk_lines() -> bytes:
    return GOOD + b"x\n" * 10**6 + GOOD


def blank_lines(megabytes: int = 280) -> bytes:
    """9 kB of zstd."""
    packer = zstandard.ZstdCompressor().compressobj()
    pieces = [b"source,target\nann,bob\n", *[b"\n" * 2**20] * megabytes, b"ann,bob\n"]
    return b"".join(map(packer.compress, pieces)) + packer.flush()


def huge_parquet(column: str = "source") -> bytes:
    """20 GB once unpacked: 20,000 rows share a text of 1 MB in `column`."""
    codes = np.pad(np.ones(20_000, np.int32), 1)
    columns = {"source": ["ann"] * len(codes), "target": ["bob"] * len(codes)}
    columns[column] = pa.DictionaryArray.from_arrays(codes, ["ann", "x" * 10**6])
    sink = pa.BufferOutputStream()
    pyarrow.parquet.write_table(pa.table(columns), sink, compression="zstd", store_schema=False)
    return sink.getvalue().to_pybytes()


def run(scale: float, folder: Path) -> list[str]:
    """The inputs are small, so they have their full size at any `scale`."""
    cases = [
        ("8 rows of 100,000 targets", _watched, long_lists(), ["Read 2 events", "line 2", "--max-record-bytes"]),
        ("The same, in one post", _posted, long_lists(), ['"accepted":2,"rejected":8', "--max-record-bytes"]),
        ("A million junk lines in one post", _posted, junk_lines(), ['"accepted":2,"rejected":1000000']),
        ("9 kB of zstd, of blank lines", _watched, blank_lines(), ["Read 2 events", "blank lines than the limit"]),
        ("Parquet that unpacks to 20 GB", _watched, huge_parquet(), ["row 2", "--max-name-length"]),
    ]
    usual = {send: send(2 * GOOD, folder / send.__name__)[0] for send in (_watched, _posted)}
    rows = []
    faults = []
    for number, (name, send, content, expected) in enumerate(cases):
        own = folder / str(number)
        seconds, peak, answer = send(content, own)
        seconds = max(seconds - usual[send], 0)
        state = sum(file.stat().st_size for file in own.glob("state/**/*")) / 2**20
        rows.append([name, f"{seconds:.1f} s", f"{peak:,.0f} MB", f"{state:.1f} MB"])
        faults += [f"{name}: the answer lacks {words}" for words in expected if words not in answer]
        if seconds > _MAX_SECONDS or state > _MAX_STATE_MEGABYTES:
            faults.append(f"{name}: over {_MAX_SECONDS} s, or over {_MAX_STATE_MEGABYTES} MB of state")
    table("Hostile input", ["Input", "Processor time, less starting", "Peak memory", "State"], rows)
    return faults


def _cap(pid: int) -> None:
    resource.prlimit(pid, resource.RLIMIT_AS, (_MEMORY_CAP, _MEMORY_CAP))
    resource.prlimit(pid, resource.RLIMIT_CPU, (60, 60))


def _watched(content: bytes, folder: Path) -> tuple[float, float, str]:
    """Returns the processor seconds, the peak memory in MB and the log of `watch` on a file."""
    folder.mkdir()
    (folder / "input").write_bytes(content)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = 0.0
    with Process([SHIFTWATCH, "watch", "input", "--state", "state"], folder / "monitor") as monitor:
        _cap(monitor.child.pid)
        # A child's peak in its resource usage starts from its parent's, so it is sampled instead.
        while monitor.child.poll() is None:
            with suppress(TypeError):
                peak = resident_megabytes(monitor.child.pid, peak=True)
            time.sleep(0.01)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak, monitor.err


def _posted(content: bytes, folder: Path) -> tuple[float, float, str]:
    """Returns the processor seconds, the peak memory in MB and the reply of `serve` for one post."""
    folder.mkdir()
    url = f"127.0.0.1:{free_port()}"
    with Process([SHIFTWATCH, "serve", "--state", "state", "--listen", url], folder / "monitor") as monitor:
        _cap(monitor.child.pid)
        wait_for(lambda: httpx.get(f"http://{url}/readyz").is_success, "the monitor")
        before = _processor_seconds(monitor.child.pid)
        reply = httpx.post(f"http://{url}/v1/events", content=content, timeout=60)
        seconds = _processor_seconds(monitor.child.pid) - before
        # The dead letters are written after the reply.
        time.sleep(1)
        return seconds, resident_megabytes(monitor.child.pid, peak=True), reply.text


def _processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
