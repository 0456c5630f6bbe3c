"""Changepoints in social edges and match results. These names are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Detection", "Fitted", "Monitor", "Record", "detect", "fit", "report", "simulate"]

if TYPE_CHECKING:
    from shiftwatch._history import detect, fit, simulate
    from shiftwatch._monitor import Monitor
    from shiftwatch._report import report
    from shiftwatch._results import Detection, Fitted
    from shiftwatch.connectors.wire.records import Record
else:
    _MODULES = {"Monitor": "_monitor", "Record": "_monitor", "report": "_report"}

    def __getattr__(name: str) -> Any:
        """Imports a public name on first use, so that the command line starts quickly."""
        if name not in __all__:
            raise AttributeError(f"module 'shiftwatch' has no attribute {name!r}")
        return getattr(import_module(f"shiftwatch.{_MODULES.get(name, '_history')}"), name)

    def __dir__() -> list[str]:
        return __all__
