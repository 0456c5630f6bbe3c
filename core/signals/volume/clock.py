"""The state of the volume detector's kernels."""

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type
from shiftwatch.core.signals.volume.seasonal_baseline import SCALES

SURGE, COLLAPSE, GROWTH, END, ONSETS = range(5)
"""The rows of `onsets`, and their number. The first two are also the directions of an episode, and index `peaks`.

`GROWTH` dates a further climb within a surge, and `END` the return to normal.
"""
QUIET, RAISED, TRIPLED, ENDED, NEW_NORMAL, GREW = range(6)
"""The values of the clock's `news`: nothing, or what the episode did."""
RECENT_MINUTES = 20
"""The number of minutes whose acts are kept, as the baseline of a stream's first day."""

ONSET = row_type(excess=np.float64, index=np.int64, minute=np.int64, expected=np.float64, counted=np.float64)
"""A CUSUM of acts. `excess` is the sum, and the other fields are from the last time that it was zero."""
CLOCK = row_type(
    first_minute=np.int64,
    minute=np.int64,
    senders=(np.int64, 2),
    sender_minute=np.int64,
    step=np.int64,
    left=np.int64,
    acts=np.float64,
    edges=np.float64,
    counted=np.float64,
    reported_until=np.int64,
    excused=np.int64,
    outage=np.int64,
    missed=np.float64,
    previewed=np.int64,
    overdue=np.int64,
    shift=np.int64,
    mean=np.float64,
    rates=(np.float64, SCALES),
    high=(np.float64, SCALES),
    low=(np.float64, SCALES),
    median_high=(np.float64, SCALES),
    summit=(np.float64, SCALES),
    usual=np.float64,
    expected=np.float64,
    first_index=np.int64,
    way=np.int64,
    scale=np.int64,
    news=np.int64,
    former=np.float64,
    published_rate=np.float64,
    peak=np.float64,
    began=np.int64,
    sizes=(np.float64, SCALES),
    recent=(np.float64, RECENT_MINUTES),
    typical=np.float64,
    typical_acts=np.float64,
)
"""The monitor's state. Minutes are counted from 1970.

- `first_minute`, `first_index`: the minute and the event index at which the history starts.
- `minute`: the first minute that is still open. `counted` is the number of edges before it.
- `senders`, `sender_minute`: the last two different sources, and the minute of their edges.
- `step`: the timestamps' resolution in minutes, and at least 1.
- `acts`, `edges`: counts that are still to be spread over the `left` remaining minutes of a step.
- `reported_until`: a change up to this minute was found while the minutes were open, and is not found again.
- `excused`: up to this minute the feed was silent, which is not also a collapse.
- `outage`: the minute at which the last hour of an outage ended. `missed` is the acts that empty hours have missed.
- `previewed`: the event count at the last preview.
- `overdue`: the timestamp from which the next check no longer waits for its count of edges.
- `shift`: the time zone's offset, in hours.
- `mean`: the mean rate, over about a week. `rates` is the moving average at each scale.
- `high`, `low`: this hour's usual range of each rate.
- `median_high`: the median of earlier days' highs at this hour. `high` also allows for yesterday's.
- `summit`: the usual highest rate of a whole day.
- `usual`: this hour's usual edges per minute. `expected` is its running total.
- `way`: the open episode's direction, or -1. `scale` is the scale at which its end is tested.
- `news`: the change that the detector has yet to handle, or `QUIET`.
- `former`: the main scale's `summit` when the episode started.
- `published_rate`, `peak`: the episode's rate at its latest alert, and a surge's highest rate.
- `began`: the minute of the episode's onset, which is the `owner` of its peaks.
- `sizes`: the episode's size at each scale, as of its latest news.
- `recent`: on the first day, the acts in each of the last minutes.
- `typical`: on the first day, the mean of those outside episodes, weighted by the `typical_acts` that it covers.
"""

OPEN_MINUTES = 4096
"""The rows of the ring buffer of open minutes. It covers a day of lateness and a day's resolution."""
BIN = row_type(acts=np.float32, edges=np.float32)
"""The counts of one open minute."""


@inline
def restart(onset: Row, clock: Row, index: int) -> None:
    """Sets a CUSUM to zero, with its onset at the current minute and at `index`."""
    onset["excess"], onset["index"], onset["minute"], onset["expected"] = 0.0, index, clock["minute"], clock["expected"]
    onset["counted"] = clock["counted"]
