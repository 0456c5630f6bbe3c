"""A second process that compiles kernels on another core, while the first compiles those that it needs now.

Both use the kernel cache, so each kernel is compiled once. This one begins with the kernels that the first needs last.
"""

import gc
import os
import sys
import threading

import numpy as np

from shiftwatch.core.detectors import peaks
from shiftwatch.core.detectors.detector_set import DetectorSet, detector_specs
from shiftwatch.core.detectors.model import MODEL_DETECTOR
from shiftwatch.core.detectors.model.detector import ModelChangeDetector
from shiftwatch.core.detectors.signal import DetectorOptions, StreamContext
from shiftwatch.core.detectors.timing.findings import TimingFindings
from shiftwatch.core.detectors.timing.watermark_kernel import Timing
from shiftwatch.core.results import Finding, Position

_EDGES = 1000
"""Enough edges for a change to be located in them."""
_SIGNALS = ("account", "volume")
"""The signals whose kernels this process compiles first. With `_explain_a_change`, they are half of the work."""
_OPTIONS = DetectorOptions()


def _run_edge_detectors() -> None:
    """Runs the detectors of `_SIGNALS` on one edge.

    The edge is written straight into the event buffer. `add` would wait for the first process's kernels.
    """
    made, ids = DetectorSet("directed", _OPTIONS), np.zeros((1, 2), np.int32)
    made.buffer.storage.append({"first": ids[:, 0], "second": ids[:, 1], "degrees": ids, **Timing.zeros(1)._asdict()})
    context = StreamContext(made.buffer, made.budget, made.rarity, _OPTIONS)
    for spec in reversed(detector_specs(_SIGNALS)):
        if "directed" in spec.models and spec is not MODEL_DETECTOR:
            list(spec.make(context).watch(0, 1))


def _explain_a_change() -> None:
    """Calls the kernels that locate and describe a change in the model of edges, and not the scan that finds it."""
    made, numbers = DetectorSet("directed", _OPTIONS), np.arange(_EDGES, dtype=np.int32)
    made.buffer.add({"first": numbers % 101, "second": numbers % 37, "times": numbers.astype(np.int64)})
    assert isinstance(made.model_detector, ModelChangeDetector)
    scan = made.model_detector.scan
    scan.skip_to(_EDGES)
    scan.review(Finding(Position(0, 0, 0), 0.0, (), ()), 0, 0, 0, _EDGES)
    scan.cuts(0)
    made.open_segment()
    peaks.record_peak(made.model_detector.peaks[()], 0, 0, 1.0, 0)
    TimingFindings.of(made.buffer.watermark)


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def _run_scenarios() -> None:
    """Compiles all other kernels, in the opposite order to `shiftwatch compile`."""
    # Imported late, since the first process is waiting for the work before this.
    from shiftwatch.monitor.commands.compile import SCENARIOS, run_scenario

    for model in reversed(SCENARIOS):
        run_scenario(model)


if __name__ == "__main__":
    # numba makes many objects that live on, and at the usual threshold they would be walked again and again.
    gc.set_threshold(100_000)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _run_edge_detectors()
    _explain_a_change()
    _run_scenarios()
    os._exit(0)
