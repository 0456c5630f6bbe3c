"""Changepoints in social edges and match results. These names are the whole public Python API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shiftwatch.monitor.offline.library import detect, fit, simulate

__all__ = ["detect", "fit", "simulate"]


def __getattr__(name: str) -> Any:
    """Importing the package stays quick, for the command line's sake."""
    if name not in __all__:
        raise AttributeError(f"module 'shiftwatch' has no attribute {name!r}")
    from shiftwatch.monitor.offline import library

    return getattr(library, name)
