"""Changepoints in social edges and match results. These names are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shiftwatch._history import detect, fit, simulate

__all__ = ["detect", "fit", "simulate"]


def __getattr__(name: str) -> Any:
    """Importing the package stays quick, for the command line's sake."""
    if name not in __all__:
        raise AttributeError(f"module 'shiftwatch' has no attribute {name!r}")
    return getattr(import_module("shiftwatch._history"), name)
