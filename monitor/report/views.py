"""Builds the JSON views that the dashboard and the report draw. Watched and analysed streams have the same shape."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from shiftwatch.connectors.sinks.sink import Entry, alerts
from shiftwatch.connectors.wire.records import Segment, parse_head
from shiftwatch.core.models.attachment.estimates import is_on_bound
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.estimates import MEANINGS, MECHANISM_MEANINGS, parameters
from shiftwatch.monitor.records.event_store import alerts_with
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.subjects import importance, subject_name
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.runtime.stream_summary import StreamSummary

_MAX_POINTS = 500
"""Periodic segment records sampled for a stream's charts."""
_MAX_SEGMENTS = 200
"""Segments, and also changes, on a stream's page in the dashboard."""
_MAX_TEAMS = 200
"""The strongest teams that are kept in each segment, besides those that drove a change."""
_MAX_LEAGUE_VALUES = 50_000
"""Sampled records times teams. A league's records are large, and only their evidence ratio is drawn."""
_UNDRAWN_FIELDS = ("ratings", "team_ratings", "recent")
"""A segment's fields that no page draws. In a large pool they are most of the record."""
_ALERTS_PER_READ = 1000
_TABLE_FIELDS = (
    *("id", "type", "incident", "stream", "kind", "severity", "time", "detected_time", "index", "summary", "size"),
    *("rarity", "revises", "ended", "withdrawn"),
)
_REVISED_FIELDS = (
    *("index", "interval", "time", "interval_time"),
    *("signals", "before", "after", "drivers", "top_accounts", "summary", "rarity", "severity", "size", "members"),
)
"""The fields of a changepoint that a revision replaces."""
_ENDING_FIELDS = ("summary", "rarity", "size", "members", "drivers", "top_accounts", "end_time")
"""The fields that an ending replaces or adds."""


def watched(summary: StreamSummary, record_store: RecordStore, most_segments: int = _MAX_SEGMENTS) -> View:
    """Returns the view of a watched stream: its summary, with its segments and changes from the record store."""
    name = summary.overview["name"]
    current = summary.segment
    teams = max(len(current["estimates"].get("strengths", ())), 1) if current else 1
    samples = _segments(record_store.samples(name, max(min(_MAX_POINTS, _MAX_LEAGUE_VALUES // teams), 10)))
    points = [
        {"index": s["end"], "time": s["end_time"], "estimates": s.get("recent", {}), "evidence": s["evidence_ratio"]}
        for s in samples
        if not s["closed"]
    ]
    changes = merge_revisions(record_store.alerts(AlertFilter(name), None, 3 * most_segments)[::-1])
    open_alerts = summary.picture.get("open_alerts", {})
    closed = _segments(record_store.closed_segments(name, 3 * most_segments))
    segments = _chain(closed, current)[-most_segments:]
    return {
        **summary.overview,
        "picture": {name: part for name, part in summary.picture.items() if name != "open_alerts"},
        "segments": segments,
        "points": points,
        "changes": [change | open_alerts.get(change["id"], {}) for change in changes[-most_segments:]],
    }


def merge_revisions(entries: Sequence[Entry]) -> list[View]:
    """Merges revisions into their changepoints, oldest first. Each keeps its id and the time when it was raised."""
    changes: dict[str, View] = {}
    for alert in alerts(entries):
        if alert["type"] == "changepoint":
            changes[alert["id"]] = {**alert, "revised": False, "withdrawn": None, "ended": None}
            changes[alert["id"]]["open"] = signal_of(alert["signals"]).alerts_end
        elif alert["revises"] in changes:
            _apply_revision(changes[alert["revises"]], alert)
    return list(changes.values())


def _apply_revision(change: View, revision: Mapping[str, Any]) -> None:
    # A revision's evidence covers more, so it is used unless it no longer reaches back to the change.
    evidence = revision.get("evidence")
    if evidence and (signal_of(revision["signals"]).alerts_end or evidence["indices"][0] < change["index"]):
        change["evidence"] = evidence
    if not (revision["withdrawn"] or revision.get("ended")):
        change |= {name: revision[name] for name in _REVISED_FIELDS if name in revision} | {"revised": True}
        return
    change["withdrawn" if revision["withdrawn"] else "ended"] = revision["summary"]
    change |= {"open": False, "closed_time": revision["detected_time"], "closed_index": revision["detected_index"]}
    if revision.get("ended"):
        # An alert whose detector has gone ends without figures, and keeps those that it had.
        is_measured = (revision.get("size") or {}).get("events") is not None
        fields = _ENDING_FIELDS if is_measured else ("summary", "end_time")
        change |= {name: revision[name] for name in fields if name in revision}


def up_to_date(changes: Sequence[View], open_alerts: Callable[[str], Mapping[str, View]]) -> list[View]:
    """Gives the open ones among these changes their figures as they stand. `open_alerts` has those of a stream."""
    current: dict[str, View] = {}
    for stream in {change["stream"] for change in changes if change["open"]}:
        current |= open_alerts(stream)
    return [change | current.get(change["id"], {}) if change["open"] else change for change in changes]


def changes_of(
    record_store: RecordStore, wanted: AlertFilter, cursor: int | None, most: int
) -> tuple[list[View], int | None]:
    """Returns a page of changes with their revisions merged in, newest first, and the cursor of the next page."""
    raised = record_store.alerts(wanted, cursor, most + 1)
    changes = [change for entry in raised[:most] for change in merge_revisions(record_store.alert(entry.record["id"]))]
    return changes, raised[most - 1].number if len(raised) > most else None


def alert_rows(record_store: RecordStore, wanted: AlertFilter) -> list[View]:
    """Every matching alert, newest first, with only the fields that suit a table."""
    rows: list[View] = []
    before = None
    while page := record_store.alerts(wanted, before, _ALERTS_PER_READ):
        before = page[-1].number
        for alert in (parse_head(entry.line) for entry in page):
            rows.append(
                {"subject": subject_name(alert)} | {name: alert[name] for name in _TABLE_FIELDS if name in alert}
            )
    return rows


def alerts_of_account(
    record_store: RecordStore, stream: str, name: str, open_alerts: Callable[[str], Mapping[str, View]]
) -> list[View]:
    """The alerts that an account had a part in, newest first."""
    ids = alerts_with(record_store, stream, name)
    changes = up_to_date([change for own in ids for change in merge_revisions(record_store.alert(own))], open_alerts)
    changes.sort(key=lambda change: change["detected_index"], reverse=True)
    return [brief(change) | {"subject": subject_name(change)} for change in changes]


def alerts_of_competitor(record_store: RecordStore, stream: str, name: str) -> list[View]:
    """The latest alerts that name a competitor, newest first."""
    changes, _ = changes_of(record_store, AlertFilter(stream, name=name, raised=True), None, _MAX_SEGMENTS)
    named = (change for change in changes if any(driver["name"] == name for driver in change["drivers"]))
    return [brief(change) | {"subject": subject_name(change)} for change in named]


def brief(change: View) -> View:
    """Returns a change without its estimates, evidence and members, for a list."""
    return {name: value for name, value in change.items() if name not in ("before", "after", "evidence", "members")}


def without_estimates(change: View) -> View:
    return {name: value for name, value in change.items() if name not in ("before", "after")}


def drawable(view: View, with_evidence: bool = False) -> View:
    """Prepares a view for the browser: adds parameter labels, and keeps only the strongest teams and the drivers."""
    drivers = {driver["name"] for change in view["changes"] for driver in change["drivers"]}

    def trimmed(segment: View) -> View:
        teams = segment["estimates"].get("strengths", {})
        kept = {name: teams[name] for rank, name in enumerate(teams) if rank < _MAX_TEAMS or name in drivers}
        # A list, since JavaScript would put names that are numbers first.
        ranked = [{"name": name, **estimate} for name, estimate in kept.items()]
        drawn = {name: value for name, value in _without_misfits(segment).items() if name not in _UNDRAWN_FIELDS}
        return {**drawn, "teams": ranked, "team_count": len(teams)}

    shown = without_estimates if with_evidence else brief
    changes = [
        shown(change) | {"importance": importance(change), "model": view["model"], "subject": subject_name(change)}
        for change in view["changes"]
    ]
    parts = {"segments": list(map(trimmed, view["segments"])), "points": list(map(_without_misfits, view["points"]))}
    return {**view, **parts, "changes": changes, "meanings": MEANINGS | MECHANISM_MEANINGS}


def _without_misfits(part: View) -> View:
    """Keeps a segment's parameters, but moves the names of those that sit on a bound to `misfits`."""
    found = parameters(part["estimates"])
    misfits = [name for name, estimate in found.items() if is_on_bound(name, estimate["value"])]
    return {**part, "estimates": {name: found[name] for name in found if name not in misfits}, "misfits": misfits}


def _segments(entries: Sequence[Entry]) -> list[Segment]:
    return [cast(Segment, entry.record) for entry in entries]


def _chain(closed: list[Segment], current: Segment | None) -> list[Segment]:
    """Returns the segments that lead up to `current`, oldest first.

    A revision leaves behind records whose bounds are no longer changepoints. Walking back from the end skips them.
    """
    ending = {segment["end"]: segment for segment in closed if segment["start"] < segment["end"]}
    chain = [current] if current else []
    while chain and chain[-1]["start"] in ending:
        chain.append(ending[chain[-1]["start"]])
    return chain[::-1]
