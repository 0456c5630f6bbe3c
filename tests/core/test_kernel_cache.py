"""Compiled kernels on disk."""

import sqlite3

import pytest

from shiftwatch.core.native import kernel_cache
from shiftwatch.core.native.arrays import kernel
from shiftwatch.monitor.alerts import record_store


def double(number):
    return 2 * number


def test_a_folder_that_cannot_be_written_is_still_read(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folders", lambda: [str(tmp_path / "missing"), str(tmp_path)])
    monkeypatch.setattr(kernel_cache, "folder", lambda: str(tmp_path))
    assert (first := kernel(double))(2) == 4
    monkeypatch.setattr(kernel_cache, "folder", lambda: None)
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: pytest.fail("the folder was written to"))
    assert (second := kernel(double))(2) == 4
    first, second = first.compiled, second.compiled
    assert (len(first.stats.cache_misses), len(second.stats.cache_misses), len(second.stats.cache_hits)) == (1, 0, 1)


def test_without_a_writable_temporary_folder_the_history_is_in_memory(monkeypatch, caplog):
    monkeypatch.setattr("os.access", lambda *_: False)
    assert record_store._temporary.__wrapped__() == ":memory:"
    assert "No temporary folder is writable" in caplog.text
    unopened = sqlite3.OperationalError("unable to open database file")
    assert "TMPDIR" in record_store.RecordStore(None)._advice(unopened)
