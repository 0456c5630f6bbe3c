"""The evidence of an alert about a share of the edges. The model and the account signal both use it."""

import numpy as np

from shiftwatch.core.episodes.evidence import MAX_PARTIES, bounds_around, examples, means, times_at
from shiftwatch.core.episodes.outputs import Alert, Evidence, Measure
from shiftwatch.core.models.attachment.network import IN, NEW, OUT, newcomer_shares
from shiftwatch.core.native.arrays import Flags, Ints, most_common
from shiftwatch.core.stream.edge_buffer import COLUMNS, Role
from shiftwatch.core.stream.event_buffer import EventBuffer

_MIN_EDGES_BEFORE = 600
"""The fewest edges that the chart shows before a change, if the buffer holds them."""
_TITLES = {
    ("share", "target"): ("Share of edges that went to {name}", "Sent it most"),
    ("share", "source"): ("Share of edges that {name} sent", "Got most from it"),
    ("established", "target"): ("Share of edges that went to accounts that already had {least}", "Received most"),
    ("established", "source"): ("Share of edges sent by accounts that had already sent {least}", "Sent most"),
    ("newcomers", "target"): ("Share of edges that went to accounts never seen before", "Some of those accounts"),
    ("newcomers", "source"): ("Share of edges sent by first-time accounts", "Some of those accounts"),
}
"""By measure and role: the titles of the chart and of the list of parties."""


def edge_evidence(alert: Alert, buffer: EventBuffer) -> Evidence:
    """Charts the share of the edges that an alert is about: one account's, newcomers', or established accounts'."""
    finding, now = alert.finding, alert.now.index
    bounds = bounds_around(buffer, finding.position.index, now, _MIN_EDGES_BEFORE)
    begin, cut = int(bounds[0]), max(finding.position.index - int(bounds[0]), 0)
    degrees, node, degree = buffer.get("degrees", begin, now), None, None
    spread = next((spread for spread in finding.spreads if spread.signal == finding.signals[0]), None)
    measure: Measure
    role: Role
    if lead := finding.lead:
        measure, role, node = "share", "source" if lead.role == "source" else "target", lead.node
        matching = buffer.get(COLUMNS[role][0], begin, now) == node
    elif spread:
        measure, role, degree = "established", "source" if spread.signal == "delta_out" else "target", spread.degree
        matching = degrees[:, OUT if role == "source" else IN] >= degree
    else:
        side = int(np.abs(newcomer_shares(degrees[cut:]) - newcomer_shares(degrees[: max(cut, 1)])).argmax())
        measure, role, matching = "newcomers", "source" if side == OUT else "target", degrees[:, side] == NEW
    positions = _example_positions(matching, cut)
    ends = buffer.get(COLUMNS[role][node is not None], begin, now)[positions]
    shown = bounds, times_at(buffer, bounds, now), means(matching, bounds), examples(buffer, begin + positions, now)
    title, parties_title = _TITLES[measure, role]
    title = title.replace("{least}", f"{degree} or more")
    return Evidence(measure, title, *shown, node, parties_title, most_common(ends, MAX_PARTIES))


def _example_positions(matching: Flags, cut: int) -> Ints:
    """The positions of the matching edges since `cut`. If there are none, as in a silence, the last ones before."""
    since = cut + matching[cut:].nonzero()[0]
    return since if len(since) else matching.nonzero()[0][-_MIN_EDGES_BEFORE:]
