"""The Python API: the commands detect, fit and simulate, on data in memory. Bad input raises ValueError."""

from collections.abc import Mapping
from typing import Any, cast

from shiftwatch._input import loaded, settings_of
from shiftwatch._results import Detection, Fitted
from shiftwatch.core.native.arrays import Array
from shiftwatch.monitor.offline import analysis, scenario
from shiftwatch.monitor.settings.options import DetectSettings, FitSettings


def detect(
    data: Any, *, model: str | None = None, method: str | None = None, changes: int | None = None, **options: Any
) -> Detection:
    """The changepoints and segments of one stream's history, as `shiftwatch detect --json` prints them.

    `data` is a data frame, a mapping of columns, a path, or a pair of arrays: sources and targets, or with
    `model="bradley-terry"` winners and losers. `options` are the command's, such as `min_segment=500`.
    """
    settings = settings_of(DetectSettings, {"model": model, "method": method, "changes": changes, **options})
    return cast(Detection, analysis.detect(loaded(data, settings), settings).result)


def fit(data: Any, *, model: str | None = None, method: str | None = None, **options: Any) -> Fitted:
    """Estimates with 95% intervals, as `shiftwatch fit --json` prints them. The arguments are as for `detect`."""
    settings = settings_of(FitSettings, {"model": model, "method": method, **options})
    return cast(Fitted, analysis.fit(loaded(data, settings), settings).result)


def simulate(
    model: str,
    events: int,
    *,
    start: str = "",
    changes: Mapping[int, str] | None = None,
    teams: int = 20,
    seed: int = 0,
) -> dict[str, Array]:
    """Columns of simulated events. `start` and each of `changes` are written as in "delta=0.5" or "reverse"."""
    columns = scenario.simulate(model, events, start, changes or {}, teams, seed).columns(0, events)
    return {name: column.to_numpy(zero_copy_only=False) for name, column in columns.items()}
