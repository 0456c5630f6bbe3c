"""Shiryaev-Roberts tests for turns: a competitor, or home advantage, has left its level of the last season or two.

A rating that adapts quickly forecasts well, and so hides a turn. Results are therefore compared with a slow level.
There is one sum for a rise and one for a fall. Each gains a prior weight of about 1 per event, so while nothing changes
it reaches a threshold of B about once in B events. A CUSUM beside each sum dates the turn.
"""

from math import exp, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Floats, Row, inline, row_type
from shiftwatch.core.units import YEAR

SUMS = row_type(
    statistic=(np.float64, 2),
    excess=(np.float64, 2),
    since=(np.int64, 2),
    total=(np.float64, 2),
    count=(np.float64, 2),
    slow=np.float64,
    known=np.float64,
    recent=np.float64,
)
"""The tests of one competitor, or of home advantage. The first five fields have a value for a rise, and one for a fall.

- `statistic`, `excess`: the Shiryaev-Roberts sum, and the CUSUM.
- `since`, `count`, `total`: the index at which the CUSUM was last zero, and the number and the sum of the standardised
  surprises since then.
- `slow`, `known`: the slow level, and the number of results that it is based on.
- `recent`: a fading sum of the latest surprises.
"""
NOISE = row_type(count=np.float64, square=np.float64, product=np.float64, dispersion=np.float64)
"""Running means of the squared surprises, and of each surprise times the `recent` sum before it.

`dispersion` is how many times noisier sums of surprises are than if results were independent, or 0 unless clearly so.
"""
_NOISE_MEMORY = 10_000.0
_FADING = 0.99
"""The weight that `recent` keeps with each result."""
_MIN_VARIANCE = 0.01
"""A sport without draws has tiny surprises, all of one sign. They are no sign of runs."""
THROTTLE = row_type(weight=np.float64, excess_alerts=np.float64)
"""The state that spreads a stream's false alarms over its competitors.

- `weight`: the sum of `prominence` over the competitors in one event, as a running mean.
- `excess_alerts`: the recent alerts in excess of the rate that is allowed. It is negative after a quiet spell.
"""
_PROMINENT_RANK = 32
"""Down to this rank, which takes in the whole of most leagues, all competitors matter alike."""
MAX_RANK = 2048
"""All lower ranks count as this one."""
_MAX_ABSENCE = YEAR
"""A competitor who has been idle for longer than this begins a new spell."""
_MAX_LEAN = 0.8
"""The largest fraction of a competitor's prior weight that moves between a rise and a fall."""
_MAX_ALERT_CREDIT = 8.0
"""The most alerts that can come together after a quiet spell before the threshold rises."""
_EXCESS_ALERT_PENALTY = 0.25
"""The rise in the logarithm of the threshold for each excess alert."""


@inline
def update_sums(sums: Row, ratios: tuple[float, float], surprise: float, index: int, lean: float) -> float:
    """Adds one result to both tests, and returns the larger Shiryaev-Roberts sum.

    `ratios` are its likelihood ratios for a rise and for a fall. `lean`, from -1 to 1, moves prior weight to a fall.
    """
    for fall in range(2):
        sums["statistic"][fall] = (sums["statistic"][fall] + 1 + (lean if fall else -lean)) * ratios[fall]
        if sums["excess"][fall] <= 1:
            sums["excess"][fall] = 1.0
            sums["since"][fall] = index
            sums["total"][fall] = 0.0
            sums["count"][fall] = 0.0
        sums["excess"][fall] = min(sums["excess"][fall] * ratios[fall], 1e100)
        sums["statistic"][fall] = min(sums["statistic"][fall], 1e100)
        sums["total"][fall] += surprise
        sums["count"][fall] += 1
    return float(max(sums["statistic"][0], sums["statistic"][1]))


@inline
def learn_noise(noise: Row, sums: Row, surprise: float) -> None:
    """Learns whether surprises come in runs, as they do among votes on one prompt. It is a Newey-West estimate."""
    noise["count"] = min(noise["count"] + 1, _NOISE_MEMORY)
    noise["square"] += (surprise**2 - noise["square"]) / noise["count"]
    noise["product"] += (surprise * sums["recent"] - noise["product"]) / noise["count"]
    sums["recent"] = _FADING * (sums["recent"] + surprise)
    dispersion = 1 + 2 * noise["product"] / max(noise["square"], _MIN_VARIANCE)
    error = 2 / sqrt((1 - _FADING**2) * noise["count"])
    noise["dispersion"] = dispersion if dispersion - 2 * error > 1 else 0.0


@inline
def weakened(ratios: tuple[float, float], noise: Row) -> tuple[float, float]:
    """Likelihood ratios that allow for the dispersion."""
    if not noise["dispersion"]:
        return ratios
    return ratios[0] ** (1 / noise["dispersion"]), ratios[1] ** (1 / noise["dispersion"])


@inline
def normal_ratios(surprise: float, shift: float) -> tuple[float, float]:
    """The likelihood ratios of a standard normal surprise, for a mean of `shift` and of its negative."""
    ratio = exp(shift * surprise)
    level = exp(-(shift**2) / 2)
    return level * ratio, level / ratio


@inline
def lean(lead: float, scale: float) -> float:
    """The lean of a competitor who is `lead` above the centre. The strong have more room to fall than to rise."""
    return _MAX_LEAN * lead / sqrt(lead**2 + scale**2)


@inline
def prominence(top_ratings: Floats, level: float, share: float) -> float:
    """How much a competitor at this level matters, from 0 to 1, in a competition with this share of the competitors.

    `top_ratings` is in ascending order.
    """
    if share * len(top_ratings) <= _PROMINENT_RANK:
        return 1.0
    rank = share * (len(top_ratings) - np.searchsorted(top_ratings, level, "right") + 1)
    return float(min(_PROMINENT_RANK / rank, 1.0) ** 3)


@inline
def threshold(throttle: Row, weight: float, rate: float, events_per_alarm: float, spacing: float) -> float:
    """Counts an event whose competitors have this summed prominence. Returns the threshold at a prominence of 1.

    `rate` is the event's weight in the running mean. While alerts come more often than one in `spacing` events, the
    threshold rises: where competitors turn all the time, a turn matters less.
    """
    throttle["weight"] += rate * (weight - throttle["weight"])
    throttle["excess_alerts"] = max(throttle["excess_alerts"] - 1 / spacing, -_MAX_ALERT_CREDIT)
    strictness = exp(_EXCESS_ALERT_PENALTY * throttle["excess_alerts"]) if throttle["excess_alerts"] > 0 else 1.0
    return float(2 * throttle["weight"] * events_per_alarm * strictness)


@inline
def reset(sums: Row) -> None:
    """Restarts the tests, and keeps the slow level."""
    for fall in range(2):
        sums["statistic"][fall] = sums["excess"][fall] = 0.0


@inline
def start_spell_if_absent(sums: Row, idle: int) -> None:
    """Makes a newcomer of a competitor who has been away, so that no alert joins two spells of play."""
    if idle > _MAX_ABSENCE:
        reset(sums)
        sums["known"] = 0.0
