"""What the dashboard and the report draw: one shape for a stream, whether it was watched or analysed."""

from collections.abc import Sequence
from typing import Any, cast

from shiftwatch.connectors.sinks.sink import Entry, alerts
from shiftwatch.connectors.wire.records import Segment
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.monitor.service.board import Board
from shiftwatch.monitor.service.service import Service
from shiftwatch.monitor.streams.kinds import MATCHES
from shiftwatch.monitor.streams.stream import Stream
from shiftwatch.monitor.wording.estimates import parameters
from shiftwatch.monitor.wording.summary import MEANINGS

View = dict[str, Any]

_MOST_POINTS, _MOST_SEGMENTS, _MOST_TEAMS = 500, 200, 200
# A league's records are large, and only their evidence is drawn.
_MOST_LEAGUE_VALUES = 50_000
_REVISED = (
    *("index", "interval", "time", "interval_time"),
    *("signals", "before", "after", "drivers", "top_accounts", "summary", "rarity"),
)


def overviews(streams: Sequence[Stream], board: Board) -> list[View]:
    current = board.current(streams)
    return [overview(stream, current.get(stream.name), board.rate(stream.name)) for stream in streams]


def overview(stream: Stream, segment: Segment | None, rate: float) -> View:
    said, change = stream.publisher.told, stream.publisher.told.last_change
    found = segment["estimates"] if segment else {}
    return {
        "name": stream.name,
        "model": stream.model,
        "events": stream.events,
        "rate": round(rate, 1),
        "changepoints": said.changepoints,
        "evidence_ratio": segment["evidence_ratio"] if segment else 0.0,
        "dispersion": segment["dispersion"] if segment else {},
        "estimates": parameters(found),
        "leader": next(iter(found.get("strengths", ())), None),
        "last_change": change
        and {
            "id": said.claims[-1].id,
            "index": change.index,
            "time": format_time(change.time),
            "summary": said.last_summary,
        },
    }


def watched(stream: Stream, service: Service, most_segments: int = _MOST_SEGMENTS) -> View:
    history, current = service.history, service.board.current([stream]).get(stream.name)
    teams = stream.intake.names.count if stream.kind is MATCHES else 1
    samples = _segments(history.samples(stream.name, max(min(_MOST_POINTS, _MOST_LEAGUE_VALUES // teams), 10)))
    points = [
        {"index": s["end"], "time": s["end_time"], "estimates": s.get("recent", {}), "evidence": s["evidence_ratio"]}
        for s in samples
        if not s["closed"]
    ]
    changes = standing(history.alerts(stream.name, None, 3 * most_segments)[::-1])
    closed = _segments(history.closed_segments(stream.name, 3 * most_segments))
    segments = _chain(closed, current)[-most_segments:]
    return {
        **overview(stream, current, service.board.rate(stream.name)),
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
