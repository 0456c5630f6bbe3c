"""Compiled kernels on disk."""

import fcntl
import gc
import importlib
import inspect
import os
import pkgutil
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine as Engine
from numba.core import event
from numba.core.target_extension import CPU, jit_registry

import shiftwatch.core
from benchmarks.harness.processes import SHIFTWATCH, Process, uncompiled, wait_for
from shiftwatch.connectors.errors import RunError
from shiftwatch.core.detectors.account.detector import AccountDetector
from shiftwatch.core.detectors.group.detector import GroupDetector
from shiftwatch.core.detectors.volume.detector import VolumeDetector
from shiftwatch.core.native import arrays, kernel_cache
from shiftwatch.core.native.arrays import kernel
from shiftwatch.core.native.compiler import Kernel
from shiftwatch.monitor.alerts import record_store
from shiftwatch.monitor.commands import compile, compile_helper, compiling


def double(number):
    return 2 * number


def largest_zero(count):
    return max(int(np.zeros(count)[0]), 1)


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folders", lambda: [str(tmp_path)])
    monkeypatch.setattr(kernel_cache, "folder", lambda: str(tmp_path))
    monkeypatch.setattr(kernel_cache, "save_errors", [])
    return tmp_path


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


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("size", [0, 100])
def test_a_damaged_file_is_compiled_and_saved_again(cache_folder, suffix, size):
    first, second, third = (kernel(double) for _ in range(3))
    first(2)
    os.truncate(next(cache_folder.glob(f"*/*.{suffix}")), size)
    assert (second(2), third(2)) == (4, 4)
    assert [len(each.compiled.stats.cache_misses) for each in (second, third)] == [1, 0]


def test_a_file_whose_machine_code_is_damaged_is_compiled_and_saved_again(cache_folder):
    first, second, third = (kernel(double) for _ in range(3))
    first(2)
    code = first.compiled.overloads[(numba.int64,)].library._get_compiled_object()
    file = next(cache_folder.glob("*/*.nbc"))
    assert code in file.read_bytes()
    file.write_bytes(file.read_bytes().replace(code, code[:64] + bytes(256) + code[320:]))
    assert (second(2), third(2)) == (4, 4)
    assert [len(each.compiled.stats.cache_misses) for each in (second, third)] == [1, 0]


@pytest.fixture
def ctrl_c():
    """Makes Ctrl-C raise KeyboardInterrupt, as in a terminal. A shell starts a background job with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
def test_ctrl_c_while_llvm_calls_back_into_python_is_not_lost(cache_folder, ctrl_c, monkeypatch, saved):
    if saved:
        kernel(double)(2)
    find = Engine._find_module_ptr
    monkeypatch.setattr(Engine, "_find_module_ptr", lambda *own: signal.raise_signal(signal.SIGINT) or find(*own))
    with pytest.raises(KeyboardInterrupt):
        kernel(double)(2)
    monkeypatch.setattr(Engine, "_find_module_ptr", find)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert kernel(double)(2) == 4


def test_a_wait_for_a_paused_process_is_reported_and_ends(cache_folder, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_MAX_WAIT_SECONDS", 0.1)
    with (
        (cache_folder / f"{__name__}.double.lock").open("w") as lock,
        event.install_recorder(kernel_cache.WAITING) as seen,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert kernel(double)(2) == 4
    assert [each.is_start for _, each in seen.buffer] == [True, False]


@pytest.mark.parametrize("has_folder", [False, True])
def test_compile_fails_if_it_cannot_save_but_a_kernel_still_runs(cache_folder, monkeypatch, has_folder):
    (cache_folder / __name__).write_text("A file is where the kernel's folder should go.")
    monkeypatch.setattr(kernel_cache, "folder", lambda: str(cache_folder) if has_folder else None)
    results = []
    monkeypatch.setattr(compile, "message_chunk", lambda *_: None)
    monkeypatch.setattr(compile, "run_scenario", lambda _: results.append(kernel(double)(2)))
    with pytest.raises(RunError, match=f"Could not save .* in {cache_folder if has_folder else 'any folder'}: "):
        compile.run(None)
    assert results == [4]


def test_of_two_that_need_a_kernel_one_compiles_it_and_the_other_waits_and_loads_it(cache_folder):
    made, signature = numba.njit(double), (numba.int64,)
    made._cache = first = kernel_cache.KernelCache(double)
    made.compile(signature)
    shutil.rmtree(cache_folder / __name__)
    assert first.load_overload(signature, made.targetctx) is None
    (cache_folder / __name__).mkdir(exist_ok=True)
    threading.Timer(0.3, first.save_overload, [signature, made.overloads[signature]]).start()
    assert (second := kernel(double))(2) == 4
    assert not second.compiled.stats.cache_misses


def test_a_kernel_that_gets_arrays_from_another_counts_references_so_that_they_are_freed():
    for module in pkgutil.walk_packages(shiftwatch.core.__path__, "shiftwatch.core."):
        importlib.import_module(module.name)
    kernels = [each for each in gc.get_objects() if type(each) is Kernel]

    def gets_arrays(function):
        names = function.__code__.co_names
        named = [function.__globals__.get(name) for name in names]
        named += [getattr(module, name, None) for module in filter(inspect.ismodule, named) for name in names]
        returned = (str(each.__annotations__["return"]) for each in named if type(each) is Kernel)
        return any(word in text for text in returned for word in ("ndarray", "NDArray", "Readings"))

    callers = [each for each in kernels if gets_arrays(each.__wrapped__)]
    assert "set_baseline" in [each.__name__ for each in callers]
    assert [each.__name__ for each in callers if not each.options["_nrt"]] == []


def test_without_a_writable_temporary_folder_the_history_is_in_memory(monkeypatch, caplog):
    monkeypatch.setattr("os.access", lambda *_: False)
    assert record_store._temporary.__wrapped__() == ":memory:"
    assert "No temporary folder is writable" in caplog.text
    unopened = sqlite3.OperationalError("unable to open database file")
    assert "TMPDIR" in record_store.RecordStore(None)._advice(unopened)


_AFTER_COMPILE = """
import gc
from shiftwatch.core.native.compiler import Kernel
from shiftwatch.monitor.commands import compile, compile_helper
from tests.support.kernels import called_from_python
from tests.support.streams import SIZES, eventful, feed, shard

def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is Kernel and "compiled" in vars(each))
    return {(each.__name__, signature) for each in kernels for signature in each.compiled.signatures}

compile.run(None)
before = loaded()
assert len(before) > 30
compile_helper._run_edge_detectors()
compile_helper._explain_a_change()
for model in SIZES:
    feed(shard(model=model, forget_after="1y" if "-" in model else "2d"), eventful(model, 5)).finish()
    feed(shard(model=model, signals="account"), eventful(model, 5)).finish()
print(*sorted(name for name, _ in loaded() - before))
print(*sorted(called_from_python() - {name for name, _ in before}))
"""


@pytest.mark.slow
def test_watching_and_the_helper_need_no_kernel_that_compile_leaves_out():
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", _AFTER_COMPILE], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr


def test_a_short_run_imports_neither_scipys_functions_nor_numbas_compiler():
    Path("edges.csv").write_text("source,target\n" + "".join(f"{k},{k // 3}\n" for k in range(1000)))
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    for _ in range(2):
        done = subprocess.run([SHIFTWATCH, "watch", "edges.csv"], env=environment, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "numba.core" in imported) == (0, True)
    assert not imported & {"scipy.special", "numba.cpython.unicode"}


def test_compiling_a_kernel_leaves_numba_as_it_was_for_other_code(cache_folder):
    assert arrays.allocating(largest_zero)(3) == 1
    assert jit_registry[CPU] is numba.jit
    assert numba.njit(error_model="numpy")(largest_zero)(3) == 1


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
    program = "from shiftwatch.core.caller import answer; print(answer(), len(answer.compiled.stats.cache_hits))"
    said = []
    for value in (1, 1, 22):
        (core / "callee.py").write_text(f"ANSWER = {value}")
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        said.append(subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip())
    assert said == ["1 0", "1 1", "22 0"]


def test_the_helper_runs_its_detectors_of_edges_and_ends_with_its_parent(monkeypatch):
    watched = []
    for detector in (AccountDetector, GroupDetector, VolumeDetector):
        watch = detector.watch
        monkeypatch.setattr(detector, "watch", lambda own, *span, watch=watch: watched.append(own) or watch(own, *span))
    compile_helper._run_edge_detectors()
    assert list(map(type, watched)) == [VolumeDetector, AccountDetector, AccountDetector]
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    assert compiling._start_helper() is None
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr("shiftwatch.connectors.memory.available", lambda: 2**30)
    assert compiling._start_helper() is None
    monkeypatch.setattr("shiftwatch.connectors.memory.available", lambda: 2**32)
    with compiling._start_helper() as helper:
        helper.stdin.close()
        assert helper.wait(30) == 0


def test_a_signal_stops_a_first_run_that_is_still_compiling(tmp_path):
    Path("edges.csv").write_text("source,target\n" + "a,b\n" * 3000)
    with Process([SHIFTWATCH, "watch", "edges.csv"], tmp_path / "run", uncompiled(tmp_path / "copy")) as first:
        wait_for(lambda: "Compiling" in first.err, "the message")
        assert first.stop(signal.SIGINT) == 130
    assert "Stopping before the latest events are processed" in first.err
    assert not list(tmp_path.glob("copy/**/edge_kernel.scan*.nbc"))
