"""The registry of signals. A new signal is a folder beside this file, and its name in `SIGNAL_NAMES`.

The folders are imported on first use, so that the command line can list the names without loading numba.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shiftwatch.core.episodes.outputs import Alert
    from shiftwatch.core.native.name_table import NameTable
    from shiftwatch.core.signals.signal import Signal

SIGNAL_NAMES = ["model", "account", "volume", "group", "mechanism"]


@cache
def signals() -> "dict[str, Signal]":
    """Each signal by its name: the `SIGNAL` in its folder's `__init__.py`."""
    found = {name: import_module(f"{__package__}.{name}").SIGNAL for name in SIGNAL_NAMES}
    return found | {"model": _with_league(found["model"], import_module(f"{__package__}.league").SIGNAL)}


def signal_of(alert_signals: Iterable[str]) -> "Signal":
    """The signal that raised an alert with these `signals`. The model's alerts list parameters, and not its name."""
    return signals()[next((name for name in alert_signals if name in SIGNAL_NAMES), SIGNAL_NAMES[0])]


def _with_league(model: "Signal", league: "Signal") -> "Signal":
    """To users, `model` is one signal. Its folder covers edges, and `league` covers matches and races."""

    def summary(alert: "Alert", names: "NameTable") -> str:
        return (league if alert.finding.signals[0] in league.filters else model).summary(alert, names)

    filters = {**league.filters, **model.filters}
    return replace(model, filters=filters, detectors=[*model.detectors, *league.detectors], summary=summary)
