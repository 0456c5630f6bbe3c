"""The evidence of a group's alert: its members' share of the edges, and who acted on which target when."""

from itertools import chain

import numpy as np

from shiftwatch.core.episodes.evidence import MAX_PARTIES, bounds_around, means, times_at
from shiftwatch.core.episodes.outputs import Alert, Evidence
from shiftwatch.core.native.arrays import most_common, spaced
from shiftwatch.core.signals.group.facts import GroupFacts
from shiftwatch.core.stream.event_buffer import EventBuffer

_CHART_EDGES = 2000
"""The members' share covers at most this number of edges since the group's start, and about as many before."""
_EXAMPLES = 5
"""The number of acts given as example events."""


def group_evidence(buffer: EventBuffer, alert: Alert, facts: GroupFacts) -> Evidence:
    now = alert.now.index
    bounds = bounds_around(buffer, max(alert.finding.position.index, now - _CHART_EDGES), now, _CHART_EDGES)
    shares = means(np.isin(buffer.get("first", int(bounds[0]), now), alert.members), bounds)
    _, times, senders, targets, _ = np.fromiter(chain(*facts.acts), np.int64).reshape(len(facts.acts), -1).T
    chosen = spaced(0, len(times) - 1, _EXAMPLES)
    examples = {"times": times[chosen].tolist(), "first": senders[chosen].tolist(), "second": targets[chosen].tolist()}
    chart = "Share of edges that the members sent", bounds, times_at(buffer, bounds, now), shares
    parties = most_common(senders.astype(np.int32), MAX_PARTIES)
    return Evidence("share", *chart, examples, None, "Most active members", parties, acts=(times, senders, targets))
