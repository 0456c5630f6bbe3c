"""The evidence of a change in the model of edges."""

import numpy as np

from shiftwatch.core.episodes.evidence import (
    MAX_PARTIES,
    MIN_EDGES_BEFORE,
    SHARE_TITLES,
    bounds_around,
    matching_examples,
    means,
    times_at,
    with_edges,
)
from shiftwatch.core.episodes.outputs import Alert, Evidence, Measure
from shiftwatch.core.models.attachment.network import IN, NEW, OUT, newcomer_shares
from shiftwatch.core.native.arrays import most_common
from shiftwatch.core.stream.edge_buffer import COLUMNS, Role
from shiftwatch.core.stream.event_buffer import EventBuffer

_ESTABLISHED_TITLES = {
    "target": ("Share of edges that went to accounts that already had {least} or more", "Received most"),
    "source": ("Share of edges sent by accounts that had already sent {least} or more", "Sent most"),
}
_NEWCOMER_TITLES = {
    "target": ("Share of edges that went to accounts never seen before", "Some of those accounts"),
    "source": ("Share of edges sent by first-time accounts", "Some of those accounts"),
}


def edge_evidence(alert: Alert, buffer: EventBuffer) -> Evidence:
    """Charts the share of the edges that moved: one account's, established accounts', or newcomers'."""
    finding = alert.finding
    now = alert.now.index
    bounds = bounds_around(buffer, finding.position.index, now, MIN_EDGES_BEFORE)
    begin = int(bounds[0])
    cut = max(finding.position.index - begin, 0)
    degrees = buffer.get("degrees", begin, now)
    lead = finding.lead
    spread = next((spread for spread in finding.spreads if spread.signal == finding.signals[0]), None)
    measure: Measure
    role: Role
    if lead:
        measure = "share"
        role = "source" if lead.role == "source" else "target"
        title, parties_title = SHARE_TITLES[role]
        matching = buffer.get(COLUMNS[role][0], begin, now) == lead.node
    elif spread:
        measure = "established"
        role = "source" if spread.signal == "delta_out" else "target"
        title, parties_title = _ESTABLISHED_TITLES[role]
        title = title.format(least=spread.degree)
        matching = degrees[:, OUT if role == "source" else IN] >= spread.degree
    else:
        side = int(np.abs(newcomer_shares(degrees[cut:]) - newcomer_shares(degrees[: max(cut, 1)])).argmax())
        measure = "newcomers"
        role = "source" if side == OUT else "target"
        title, parties_title = _NEWCOMER_TITLES[role]
        matching = degrees[:, side] == NEW
    positions = matching_examples(matching, cut)
    own, other = COLUMNS[role]
    evidence = Evidence(
        measure,
        title,
        indices=bounds,
        times=times_at(buffer, bounds, now),
        values=means(matching, bounds),
        node=lead.node if lead else None,
        parties_title=parties_title,
        parties=most_common(buffer.get(other if lead else own, begin, now)[positions], MAX_PARTIES),
    )
    return with_edges(evidence, buffer, begin + positions, now)
