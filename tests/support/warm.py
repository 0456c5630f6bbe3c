"""What the process that is forked does beforehand: its imports, and loading the kernels."""

import os
import sys
from importlib import import_module

from shiftwatch.monitor.commands import cli

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.meta_path.insert(0, cli._WithoutPandas())
for name in ("watch", "serve", "detect", "fit", "simulate", "inspect"):
    import_module(f"shiftwatch.monitor.commands.{name}")
for name in ("shiftwatch.monitor.web.server", "shiftwatch.monitor.cluster.worker", "tests.support.forked"):
    import_module(name)
import_module("shiftwatch.monitor.commands.compile").run(None)
