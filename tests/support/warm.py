"""What the process behind `forked` does beforehand. It must start no thread."""

import os
from importlib import import_module

os.environ["OPENBLAS_NUM_THREADS"] = "1"
for command in ("cli", "watch", "detect", "fit", "simulate", "inspect"):
    import_module(f"shiftwatch.monitor.commands.{command}")
import_module("numba.core.registry").cpu_target.target_context.refresh()
import_module("tests.support.forked")
