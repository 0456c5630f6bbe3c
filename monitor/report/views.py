"""What the dashboard and the report draw: one shape for a stream, whether it was watched or analysed."""

from collections.abc import Sequence
from typing import cast

from shiftwatch.connectors.sinks.sink import Entry, alerts
from shiftwatch.connectors.wire.records import Segment
from shiftwatch.monitor.service.portraits import Portrait
from shiftwatch.monitor.service.portraits import View as View
from shiftwatch.monitor.state.history import History
from shiftwatch.monitor.wording.estimates import parameters
from shiftwatch.monitor.wording.summary import MEANINGS

_MOST_POINTS, _MOST_SEGMENTS, _MOST_TEAMS = 500, 200, 200
# A league's records are large, and only their evidence is drawn.
_MOST_LEAGUE_VALUES = 50_000
_REVISED = (
    *("index", "interval", "time", "interval_time"),
    *("signals", "before", "after", "drivers", "top_accounts", "summary", "rarity"),
)


def watched(portrait: Portrait, history: History, most_segments: int = _MOST_SEGMENTS) -> View:
    name, current = portrait.overview["name"], portrait.segment
    teams = max(len(current["estimates"].get("strengths", ())), 1) if current else 1
    samples = _segments(history.samples(name, max(min(_MOST_POINTS, _MOST_LEAGUE_VALUES // teams), 10)))
    points = [
        {"index": s["end"], "time": s["end_time"], "estimates": s.get("recent", {}), "evidence": s["evidence_ratio"]}
        for s in samples
        if not s["closed"]
    ]
    changes = standing(history.alerts(name, None, 3 * most_segments)[::-1])
    closed = _segments(history.closed_segments(name, 3 * most_segments))
    segments = _chain(closed, current)[-most_segments:]
    return {
        **portrait.overview,
        "segments": segments,
        "points": points,
        "changes": changes[-most_segments:],
    }


def standing(entries: Sequence[Entry]) -> list[View]:
    """Each changepoint as its revisions leave it, oldest first. It keeps its id and the time it was raised."""
    changes: dict[str, View] = {}
    for alert in alerts(entries):
        if alert["type"] == "changepoint":
            changes[alert["id"]] = {**alert, "revised": False, "withdrawn": None, "ended": None}
        elif change := changes.get(alert["revises"]):
            later = {name: value for name, value in alert.items() if name in _REVISED}
            if alert["withdrawn"] or alert.get("ended"):
                change["withdrawn" if alert["withdrawn"] else "ended"] = alert["summary"]
            else:
                change |= {**later, "revised": True}
    return list(changes.values())


def without_estimates(change: View) -> View:
    return {name: value for name, value in change.items() if name not in ("before", "after")}


def drawable(view: View) -> View:
    """With words for the parameters, and only the strongest teams and those that drove a change."""
    drivers = {driver["name"] for change in view["changes"] for driver in change["drivers"]}

    def trimmed(segment: View) -> View:
        teams = segment["estimates"].get("strengths", {})
        kept = {name: teams[name] for rank, name in enumerate(teams) if rank < _MOST_TEAMS or name in drivers}
        # A list, since JavaScript would put names that are numbers first.
        ranked = [{"name": name, **estimate} for name, estimate in kept.items()]
        return {**segment, "estimates": parameters(segment["estimates"]), "teams": ranked, "team_count": len(teams)}

    changes = list(map(without_estimates, view["changes"]))
    return {**view, "segments": list(map(trimmed, view["segments"])), "changes": changes, "meanings": MEANINGS}


def _segments(entries: Sequence[Entry]) -> list[Segment]:
    return [cast(Segment, entry.record) for entry in entries]


def _chain(closed: list[Segment], current: Segment | None) -> list[Segment]:
    """A revision leaves records behind whose bounds are no longer changepoints. Going back from the end skips them."""
    ending = {segment["end"]: segment for segment in closed if segment["start"] < segment["end"]}
    chain = [current] if current else []
    while chain and chain[-1]["start"] in ending:
        chain.append(ending[chain[-1]["start"]])
    return chain[::-1]
