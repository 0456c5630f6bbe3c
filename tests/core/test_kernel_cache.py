"""Compiled kernels on disk."""

import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from shiftwatch.core.native import kernel_cache
from shiftwatch.core.native.arrays import kernel
from shiftwatch.monitor.alerts import record_store


def double(number):
    return 2 * number


def test_a_folder_that_cannot_be_written_is_still_read(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folders", lambda: [str(tmp_path / "missing"), str(tmp_path)])
    monkeypatch.setattr(kernel_cache, "folder", lambda: str(tmp_path))
    first, second = kernel(double), kernel(double)
    assert first(2) == 4
    monkeypatch.setattr(kernel_cache, "folder", lambda: None)
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: pytest.fail("the folder was written to"))
    assert second(2) == 4
    first, second = first.compiled, second.compiled
    assert (len(first.stats.cache_misses), len(second.stats.cache_misses), len(second.stats.cache_hits)) == (1, 0, 1)


def test_without_a_writable_temporary_folder_the_history_is_in_memory(monkeypatch, caplog):
    monkeypatch.setattr("os.access", lambda *_: False)
    assert record_store._temporary.__wrapped__() == ":memory:"
    assert "No temporary folder is writable" in caplog.text
    unopened = sqlite3.OperationalError("unable to open database file")
    assert "TMPDIR" in record_store.RecordStore(None)._advice(unopened)


_AFTER_COMPILE = """
import gc
from shiftwatch.core.native.arrays import _Kernel
from shiftwatch.monitor.commands import compile
from tests.support.streams import SIZES, eventful, feed, shard

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, _Kernel) and "compiled" in vars(each))
    return {(each.__name__, signature) for each in kernels for signature in each.compiled.signatures}

compile.run(None)
before = loaded()
assert len(before) > 30
for model in SIZES:
    feed(shard(model=model, forget_after="1y" if "-" in model else "2d"), eventful(model, 5)).finish()
print(*sorted(name for name, _ in loaded() - before))
"""


def test_watching_needs_no_kernel_that_compile_leaves_out():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", _AFTER_COMPILE], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr
