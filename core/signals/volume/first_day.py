"""The baseline of a surge on a stream's first day, before there is a daily rhythm to compare with.

The usual high is the highest rate of the last minutes. It therefore follows a morning's rise, but not a sudden one.
"""

from shiftwatch.core.native.arrays import Row, inline
from shiftwatch.core.signals.volume.clock import RECENT_MINUTES
from shiftwatch.core.signals.volume.seasonal_baseline import SCALES

_LAG_MINUTES = 5
"""The latest minutes are left out of the baseline, since a surge may have begun in them."""
_WINDOW_MINUTES = 5
"""The usual high is the highest mean over this number of minutes, which is about as noisy as the fastest rate."""


@inline
def is_first_day(clock: Row) -> bool:
    return bool(clock["minute"] // 60 - clock["first_minute"] // 60 < 24)


@inline
def restart_recent_rates(clock: Row) -> None:
    """Takes the present rate for all the recent ones, so that an episode that has ended is no baseline."""
    for k in range(RECENT_MINUTES):
        clock["recent"][k] = clock["rates"][0]


@inline
def follow_recent_rate(clock: Row, minutes: int, acts: float) -> None:
    """Adds the minutes that have just closed. Outside an episode, sets the clock's highs and `usual` from them."""
    recent, minute = clock["recent"], clock["minute"]
    for then in range(minute - min(minutes, RECENT_MINUTES) + 1, minute + 1):
        recent[then % RECENT_MINUTES], earlier = acts / minutes, recent[(then - _LAG_MINUTES) % RECENT_MINUTES]
        if clock["way"] < 0:
            # Weighted by acts, an outage does not lower the mean, so the return from one is no surge.
            clock["typical_acts"] += earlier
            clock["typical"] += (earlier - clock["typical"]) * earlier / max(clock["typical_acts"], 1.0)
    if clock["way"] >= 0:
        return
    high, total, window = clock["typical"], 0.0, 0.0
    count = min(RECENT_MINUTES, minute - clock["first_minute"]) - _LAG_MINUTES
    for back in range(count):
        then = minute - _LAG_MINUTES - back
        total, window = total + recent[then % RECENT_MINUTES], window + recent[then % RECENT_MINUTES]
        if back >= _WINDOW_MINUTES:
            window -= recent[(then + _WINDOW_MINUTES) % RECENT_MINUTES]
        high = max(high, window / _WINDOW_MINUTES)
    for scale in range(SCALES):
        clock["high"][scale] = clock["median_high"][scale] = clock["summit"][scale] = high
    # `usual` counts edges, and the rates count acts.
    acts = max(clock["mean"] * (minute - clock["first_minute"]), 1.0)
    edges_per_act = (clock["counted"] - clock["first_index"]) / acts
    clock["usual"] = max(edges_per_act, 1.0) * max(total / max(count, 1), clock["mean"] / 2)
