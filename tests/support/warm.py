"""What the process that is forked does beforehand: its imports, and loading the kernels."""

import os
from importlib import import_module

os.environ["OPENBLAS_NUM_THREADS"] = "1"
for name in ("cli", "watch", "serve", "detect", "fit", "simulate", "inspect"):
    import_module(f"shiftwatch.monitor.commands.{name}")
for name in ("shiftwatch.monitor.web.server", "shiftwatch.monitor.cluster.worker", "tests.support.forked"):
    import_module(name)
import_module("shiftwatch.monitor.commands.compile").run(None)
