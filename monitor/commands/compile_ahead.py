"""The second process that `compiling` starts. It compiles the kernels that its parent will need last."""

import os
import sys

import numpy as np

from shiftwatch.connectors.background import in_background
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.signal import DetectorOptions
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.commands.compile import SCENARIOS, run_scenario

_DETECTORS = ("volume", "mechanism", "group")
"""The slowest to compile comes first, since the parent does not wait for a kernel, but compiles it too."""
_EDGES = 10_000


def _run_detectors() -> None:
    """Runs detectors straight on a buffer, since the parent is compiling the rest of a stream."""
    detectors = DetectorSet("directed", DetectorOptions())
    places = np.arange(_EDGES)
    sources, targets = ((places % accounts).astype(np.int32) for accounts in (1000, 997))
    detectors.buffer.add({"first": sources, "second": targets, "times": (10**9 + places) * SECOND})
    for name in _DETECTORS:
        list(detectors.new_detector(name).watch(0, _EDGES))


if __name__ == "__main__":
    # The input ends when the parent does, however that happens.
    in_background(sys.stdin.read, "parent").add_done_callback(lambda _: os._exit(0))
    _run_detectors()
    for model in reversed(SCENARIOS):
        run_scenario(model)
    os._exit(0)
