"""The registry of signals. A new signal is a folder beside this file, and its name in `SIGNAL_NAMES`.

The folders are imported on first use, so that the command line can list the names without loading numba.
"""

from collections.abc import Iterable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shiftwatch.core.signals.signal import Signal

SIGNAL_NAMES = ["model", "account", "volume", "group"]


@cache
def signals() -> "dict[str, Signal]":
    """Each signal by its name: the `SIGNAL` in its folder's `__init__.py`."""
    return {name: import_module(f"{__package__}.{name}").SIGNAL for name in SIGNAL_NAMES}


def signal_of(alert_signals: Iterable[str]) -> "Signal":
    """The signal that raised an alert with these `signals`. The model's alerts list parameters, and not its name."""
    return signals()[next((name for name in alert_signals if name in SIGNAL_NAMES), SIGNAL_NAMES[0])]
