"""Compiled kernels on disk."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from benchmarks.harness.processes import SHIFTWATCH, Process, uncompiled, wait_for
from shiftwatch.connectors.errors import RunError
from shiftwatch.core.native import arrays, kernel_cache
from shiftwatch.core.native.arrays import kernel
from shiftwatch.monitor.commands import compile, compile_ahead
from shiftwatch.monitor.records import record_store


def double(number):
    return 2 * number


@pytest.fixture
def start_with_roots(monkeypatch):
    """Chooses the cache folder anew, as a process does that starts with these places."""
    choose = kernel_cache.folder.__wrapped__

    def start(*roots):
        monkeypatch.setattr(kernel_cache, "_roots", lambda: roots)
        chosen = choose()
        monkeypatch.setattr(kernel_cache, "folder", lambda: chosen)
        return chosen

    return start


def test_the_kernels_of_a_read_only_folder_are_not_compiled_again(tmp_path, start_with_roots, monkeypatch):
    image = start_with_roots(tmp_path / "image")
    first = kernel(double)
    assert first(2) == 4
    temporary_file = kernel_cache.tempfile.TemporaryFile

    # File modes would not stop root.
    def refuse_image(dir):
        if Path(dir).is_relative_to(image):
            raise PermissionError
        return temporary_file(dir=dir)

    monkeypatch.setattr("tempfile.TemporaryFile", refuse_image)
    assert start_with_roots(tmp_path / "image", tmp_path / "spare").parent == tmp_path / "spare"
    second = kernel(double)
    assert second(2) == 4
    assert [len(each.stats.cache_misses) for each in (first, second)] == [1, 0]


def test_with_nowhere_to_write_compile_fails_but_a_kernel_still_runs(tmp_path, start_with_roots):
    (tmp_path / "file").touch()
    assert start_with_roots(tmp_path / "file") is None
    assert kernel(double)(2) == 4
    with pytest.raises(RunError, match="NUMBA_CACHE_DIR"):
        compile.run(None)


def test_a_program_s_own_numba_functions_keep_their_cache(tmp_path, start_with_roots):
    start_with_roots(tmp_path)
    assert Path(kernel(double).stats.cache_path).is_relative_to(tmp_path)
    assert not Path(numba.njit(cache=True)(double).stats.cache_path).is_relative_to(tmp_path)


def test_without_a_writable_temporary_folder_the_history_is_in_memory(monkeypatch, caplog):
    monkeypatch.setattr("os.access", lambda *_: False)
    assert record_store._temporary.__wrapped__() == ":memory:"
    assert "No temporary folder is writable" in caplog.text
    unopened = sqlite3.OperationalError("unable to open database file")
    assert "TMPDIR" in record_store.RecordStore(None)._advice(unopened)


_AFTER_COMPILE = """
import gc
from numba.extending import is_jitted
from shiftwatch.monitor.commands import compile, compile_ahead
from tests.support.kernels import called_from_python
from tests.support.streams import SIZES, eventful, feed, shard

def loaded():
    kernels = (each for each in gc.get_objects() if is_jitted(each) and each.__module__.startswith("shiftwatch"))
    return {(each.__name__, signature) for each in kernels for signature in each.signatures}

compile.run(None)
before = loaded()
assert len(before) > 30
compile_ahead._run_detectors()
for model in SIZES:
    feed(shard(model=model, forget_after="1y" if "-" in model else "2d"), eventful(model, 5)).finish()
    feed(shard(model=model, signals="account"), eventful(model, 5)).finish()
print(*sorted(name for name, _ in loaded() - before))
print(*sorted(called_from_python() - {name for name, _ in before}))
"""


@pytest.mark.slow
def test_watching_needs_no_kernel_that_compile_leaves_out():
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", _AFTER_COMPILE], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr


CALLER = """
from shiftwatch.core.native.arrays import kernel
from shiftwatch.core.callee import ANSWER

@kernel
def answer():
    return ANSWER
"""


def test_a_change_to_any_file_of_the_core_is_compiled_anew_and_no_change_is_not():
    core = Path("shiftwatch/core")
    shutil.copytree(Path(arrays.__file__).parents[1], core, ignore=shutil.ignore_patterns("__pycache__"))
    Path("shiftwatch/__init__.py").touch()
    (core / "caller.py").write_text(CALLER)
    program = "from shiftwatch.core.caller import answer; print(answer(), len(answer.stats.cache_hits))"
    said = []
    for value in (1, 1, 22):
        (core / "callee.py").write_text(f"ANSWER = {value}")
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        said.append(subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip())
    assert said == ["1 0", "1 1", "22 0"]


def test_a_signal_stops_a_first_run_that_is_still_compiling(tmp_path):
    Path("edges.csv").write_text("source,target\n" + "a,b\n" * 3000)
    with Process([SHIFTWATCH, "watch", "edges.csv"], tmp_path / "run", uncompiled(tmp_path / "copy")) as first:
        wait_for(lambda: "Compiling" in first.err, "the message")
        assert first.stop(signal.SIGINT) == 130
    assert "Stopping before the latest events are processed" in first.err
    assert not list(tmp_path.glob("copy/**/edge_kernel.scan*.nbc"))


def test_the_second_process_ends_with_its_parent():
    command = [sys.executable, "-m", compile_ahead.__name__]
    orphan = subprocess.run(command, input=b"", env=uncompiled(Path("copy").resolve()))
    assert orphan.returncode == 0
    assert not list(Path("copy").rglob("minutes.count*.nbc"))
