"""The state of the volume detector's kernels. Minutes are counted from 1970, and rates are acts per minute."""

import numpy as np

from shiftwatch.core.native.arrays import row_type

SPANS = np.array([3.0, 30.0, 360.0])
"""The time constants of the three moving averages of the rate, in minutes."""
SCALES = len(SPANS)
MAIN_SCALE = 1
"""The index of the 30-minute scale, at which a run's level and peak are measured."""

CLOCK = row_type(
    first_minute=np.int64,
    first_index=np.int64,
    minute=np.int64,
    senders=(np.int64, 2),
    sender_minute=np.int64,
    step=np.int64,
    left=np.int64,
    acts=np.float64,
    edges=np.float64,
    excused=np.int64,
    missed=np.float64,
    previewed=np.int64,
    overdue=np.int64,
    shift=np.int64,
    rates=(np.float64, SCALES),
    usual_rates=(np.float64, SCALES),
    high=(np.float64, SCALES),
    low=(np.float64, SCALES),
    margin=np.float64,
    usual=np.float64,
    usual_acts=np.float64,
    typical=np.float64,
    typical_acts=np.float64,
)
"""The stream's time, its rates and its baseline.

- `first_minute`, `first_index`: the minute and the event index at which the history starts.
- `minute`: the first minute that is still open.
- `senders`, `sender_minute`: the last two different sources, and the minute of their edges.
- `step`: the timestamps' resolution in minutes, and at least 1.
- `acts`, `edges`: counts that are still to be spread over the `left` remaining minutes of a step.
- `excused`: up to this minute the feed was silent, which is not also a collapse.
- `missed`: the acts that the latest empty hours have missed.
- `previewed`: the event count at the last look into the open minutes.
- `overdue`: the timestamp from which a report no longer waits for the next multiple of `CHECK_EDGES`.
- `shift`: the time zone's offset, in hours.
- `rates`, `usual_rates`: the moving averages of the acts, and of the usual acts.
- `high`, `low`: this hour's usual range of each rate. `margin` is the factor by which a surge must exceed it.
- `usual`, `usual_acts`: this hour's usual edges and acts per minute.
- `typical`: on the first day, the mean of `usual_acts`, weighted by the `typical_acts` that it covers.
"""

SURGE, COLLAPSE, CLIMB = range(3)
"""The rows of `runs`. The first two are also those of `reports` and `peaks`. A climb is a surge within a surge."""
NOTHING, GOING_ON, OVER, CUT_SHORT, NEW_NORMAL, OVERTAKEN = range(6)
"""The values of a report's `status`."""
RUN = row_type(
    start=np.int64,
    index=np.int64,
    excess=np.float64,
    acts=np.float64,
    edges=np.float64,
    usual=np.float64,
    end=np.int64,
    end_excess=np.float64,
    end_edges=np.float64,
    end_usual=np.float64,
    peak=np.float64,
    base=np.float64,
    due=np.int64,
    pause=np.int64,
    reported_edges=np.float64,
    sizes=(np.float64, SCALES),
    status=np.int64,
)
"""A run of minutes that are beyond the usual range. A report is a copy of one, which waits to become a reading.

- `start`, `index`: its first minute, and the event count when that was closed.
- `excess`: the cumulative sum (CUSUM) of the acts beyond the range. `acts`, `edges` and `usual` edges are plain sums.
- `end`: the minute by which the excess was largest. The next three fields are the sums up to there.
- `peak`: its highest rate. `base` is, for a climb, the surge's peak before it.
- `due`: the minute by which it must be reported again, or 0 if it has not been reported.
- `pause`, `reported_edges`, `sizes`: its ordinary lull, its edges and usual edges, and its peaks, as last reported.
"""

OPEN_MINUTES = 4096
"""The rows of the ring buffer of open minutes. It covers a day of lateness and a day's resolution."""
BIN = row_type(acts=np.float32, edges=np.float32)
"""The counts of one open minute."""
