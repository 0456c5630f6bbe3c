"""A second process that compiles kernels on another core, while the first compiles those that it needs now.

Both use the kernel cache, so each kernel is compiled once. This one takes the kernels in the opposite order.
"""

import os
import sys
import threading

import numpy as np
import pyarrow as pa

from shiftwatch.core.detectors.detector_set import detector_specs
from shiftwatch.core.detectors.signal import StreamContext
from shiftwatch.monitor.commands import compile as compile_command
from shiftwatch.monitor.engine.stream import NO_LIMIT, Stream, detector_options
from shiftwatch.monitor.settings.options import MonitorSettings

_EDGES = 3000
"""Enough edges for every detector to begin."""


def _run_edge_detectors() -> None:
    """Runs each detector of edges by itself, so that none waits for the kernels of those before it."""
    settings, numbers = MonitorSettings.model_validate({}), np.arange(_EDGES)
    table = pa.table({"source": numbers % 101, "target": numbers % 37, "time": 10**9 + 60 * numbers})
    stream = Stream("", "directed", settings)
    made = stream.detectors
    made.buffer.add(stream.intake.admit(compile_command.batch_of(table).events, NO_LIMIT).columns)
    context = StreamContext(made.buffer, made.budget, made.rarity, detector_options(stream.model, settings))
    for spec in reversed(detector_specs()):
        if stream.model in spec.models:
            list(spec.make(context).watch(0, _EDGES))


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _run_edge_detectors()
    for model in reversed(compile_command.SCENARIOS):
        compile_command.run_scenario(model)
    os._exit(0)
