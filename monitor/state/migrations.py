"""Migrates stored state from each format to the next.

A step works on plain data and uses no class, since classes change. The strings here are stored keys, which keep their
old names: `ledger` is the event buffer, `watchers` are the detectors, `told` is the alert log, `claims` are its alerts,
`roster` is the stream table and `awake` are the active streams.
"""

import sqlite3
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from shiftwatch.core.native.arrays import Array, State
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.state.ratings_migration import migrated_league


def migrated(tree: State, version: int) -> State:
    """Returns a checkpoint's tree in the current format, given the format `version` that it was stored in."""
    for step in _CHECKPOINT_STEPS[version - 1 :]:
        tree = step(tree)
    return tree


def migrated_events(events: pa.RecordBatch, version: int) -> pa.RecordBatch:
    """Returns a journal's events with the current columns. Format 1 had no margins, and format 3 no contexts."""
    if version == 1:
        events = events.add_column(5, "margin", pa.array(np.full(len(events), np.nan, np.float32)))
    return events.append_column("context", pa.nulls(len(events), pa.string())) if version <= 3 else events


def migrate_history(database: sqlite3.Connection, version: int) -> None:
    """Migrates the record store, whose current tables must exist. Format 1 notified only of an incident's start."""
    if version == 1:
        opened = "SELECT id, json_extract(line, '$.incident'), 1e15, 0, 0 FROM records WHERE opens"
        database.execute(f"INSERT OR IGNORE INTO notices {opened}")


def _checkpoint_to_2(tree: State) -> State:
    """Format 1 had only the model signal, whose detector also held the stream's events."""
    tree["settings"]["signals"] = ["model"]
    return tree | ({"streams": [_stream(*stream) for stream in tree["streams"]]} if "streams" in tree else {})


def _stream(name: str, model: str, old: State) -> State:
    """Converts one stream from format 1 to format 2."""
    model_detector, intake = old["tracker"], old["intake"]
    detector = model_detector["detector"]
    if model_detector["latest"]:
        everyone = (detector.get("cause") or {}).get("row") == -1
        model_detector["latest"]["finding"] = {
            "top_accounts": [],
            "spreads": [],
            "results": [],
            "everyone": everyone,
        } | model_detector["latest"]["finding"]
    buffer, scan = _edges(detector, old["broadcasts"]) if "network" in detector else _matches(detector)
    return {
        "name": name,
        "model": model,
        "latest_time": old["latest_time"],
        "names": _names(intake["names"]),
        "recent_ids": None,
        "bare_ids": {age: _names(table) for age, table in intake["recent_ids"].items()}
        if intake["recent_ids"]["newer"]["count"]
        else None,
        "ledger": buffer,
        "watchers": {"model": {"scan": scan, **{key: model_detector[key] for key in ("start", "latest", "reported")}}},
        "told": _alert_log(old["publisher"], model_detector["latest"]),
    }


def _names(old: State) -> State:
    return {"text": old["text"], "bounds": old["bounds"][: old["count"] + 1]}


def _buffer(old: State, **columns: str) -> State:
    """Converts a format 1 buffer, keeping the columns given as new=old."""
    used = old["end"] - old["first"]
    return old | {"columns": {new: old["columns"][name][:used] for new, name in columns.items() if old["columns"]}}


def _columns(array: Array, *fields: str) -> State:
    """Splits an array along its last axis into named columns."""
    return {name: array[..., k] for k, name in enumerate(fields)}


def _edges(old: State, broadcasts: State | None) -> tuple[State, State]:
    """Splits a format 1 detector of edges into the event buffer's state and the scan's."""
    columns = {name: name for name in ("times", "degrees", "means", "scenarios")}
    edges, nodes = old["network"]["totals"].tolist()
    if broadcasts:
        sender, streak = broadcasts["streak"].tolist()
        broadcasts = {"broadcasters": broadcasts["broadcasters"], "sender": sender, "streak": streak}
    degrees = old["network"]["degrees"]
    buffer = {
        "events": _buffer(old["buffer"], first="sources", second="targets", **columns),
        "network": {"degrees": degrees, "edges": edges or int(degrees[:, 0].sum(dtype=np.int64)), "nodes": nodes},
        "broadcasts": broadcasts,
    }
    return buffer, {key: old[key] for key in ("now", "baseline", "earliest")} | {
        "rows": _buffer(old["rows"], sums="sums"),
        "bounds": list(old["bounds"].items()),
        "signals": {"place": old["places"], "statistics": old["statistics"], "dimensions": old["dimensions"]},
        "gauges": _columns(old["gauges"], "mean", "samples"),
    }


def _matches(old: State) -> tuple[State, State]:
    """Splits a format 1 detector of matches into the event buffer's state and the scan's."""
    buffer = {"events": _buffer(old["buffer"], **{n: n for n in ("first", "second", "outcomes", "home", "times")})}
    if columns := buffer["events"]["columns"]:
        columns["margins"] = np.full(len(columns["first"]), np.nan, np.float32)
        columns["keys"] = np.zeros(len(columns["first"]), np.uint64)
    forecasts, league = _buffer(old["buffer"], forecasts="forecasts", hindsight="hindsight"), old["league"][None]
    forecasts["columns"] = {n: _columns(column, "advantage", "log_nu") for n, column in forecasts["columns"].items()}
    runs = _columns(old["rivals"][:, 4:], "form", "run_score", "run_information", "run_length")
    return buffer, {key: old[key] for key in ("now", "teams", "earliest", "cause", "former")} | {
        "forecasts": forecasts,
        "beliefs": _columns(old["beliefs"], "mean", "variance", "played"),
        "rivals": {"wealth": old["rivals"][:, :4], **runs},
        "league": {"wealth": old["sums"][None], **_columns(league, "slope", "slope_information", "seen", "drawn")},
        "noise": _columns(league[:, 4:], "mean", "samples"),
    }


def _alert_log(old: State, latest: State | None) -> State:
    """Builds the alert log. Format 1 could revise only its latest changepoint, and forgot one that it withdrew."""
    alerts = []
    if old["latest"]:
        origin = latest["origin"] if latest else old["last_change"]["index"]
        low = latest["finding"]["position"]["low"] if latest else origin
        alert = {"key": f"model {origin}", "low": low, "raised": origin, "open": bool(latest)}
        alert |= {"watcher": "model", "subject": None, "change": old["last_change"], "closed_incident": False}
        alerts.append({"id": old["latest"], "incident": old["incident"], **alert})
    return {"claims": alerts, **{key: old[key] for key in ("changepoints", "last_change", "last_summary")}}


def _checkpoint_to_3(tree: State) -> State:
    """In format 2 every stream was active, and a scan kept its own sums and measured noise at three fewer scales."""
    tree["settings"]["forget_after"] = None
    if "streams" not in tree:
        return tree
    streams = [stream | {"forgetting": None} for stream in tree["streams"]]
    for stream in (stream for stream in streams if stream["model"] != "bradley-terry"):
        scan = stream["watchers"]["model"]["scan"]
        stream["ledger"]["rows"] = scan.pop("rows")
        scan["gauges"] = {name: np.pad(column, ((0, 0), (0, 3))) for name, column in scan["gauges"].items()}
    names, times = [s["name"].encode() for s in streams], np.array([s["latest_time"] for s in streams], np.int64)
    rows: State = dict.fromkeys(("newest", "latest", "heard"), times) | {"awake": np.ones(len(names), np.bool_)}
    rows |= dict.fromkeys(("last", "held", "ahead", "stamps"), 0) | {
        "edges": [s["model"] != "bradley-terry" for s in streams]
    }
    events = dict.fromkeys(("time", "start", "before", "margin", "outcome", "home"), times[:0]) | {"sizes": 0}
    text, bounds = np.frombuffer(b"".join(names), np.uint8).copy(), np.cumsum([0, *map(len, names)])
    table = {"names": {"text": text, "bounds": bounds}, "streams": rows, "events": events, "text": text[:0]}
    return tree | {"streams": {"awake": streams, "roster": table, "clock": None}}


def _checkpoint_to_4(tree: State) -> State:
    """Format 3's journals held only accepted events, so they are replayed without limits."""
    tree["settings"] |= {"max_streams": 10**15, "max_nodes": 2**30, "max_teams": 2**30, "timezone": None}
    tree["settings"] |= {"notify_rarer_than": None, "mute": []}
    if "streams" not in tree:
        return tree
    streams = tree["streams"]
    held = np.any(streams["roster"]["streams"]["held"]) or any(s["ledger"]["events"]["end"] for s in streams["awake"])
    streams["has_events"] = bool(held or (streams["clock"] and streams["clock"]["time"][0] != NO_TIME))
    for stream in streams["awake"]:
        _date_last_edges(stream["watchers"])
        _add_time_state(stream["watchers"], stream["ledger"]["events"]["end"])
        _reopen_silenced(stream["told"]["claims"])
        stream["rarity"] = _rarity_scale(stream)
        _add_rarity_state(stream["watchers"], stream["ledger"]["events"])
        if stream["model"] == "bradley-terry":
            form = migrated_league(stream["ledger"], stream["watchers"].pop("ratings", None))
            stream["watchers"] |= {"ratings": form} if form else {}
    return tree


def _date_last_edges(detectors: State) -> None:
    """Adds a time for each busy account's last edge, taken from the timeline's nearest earlier sample."""
    timeline = detectors.get("timeline", {"indices": [], "times": np.zeros(0, np.int64)})
    for slots in (detectors[name]["slots"] for name in ("targets", "sources") if name in detectors):
        slots["last_time"] = np.append(NO_TIME, timeline["times"])[np.searchsorted(timeline["indices"], slots["last"])]


def _add_time_state(detectors: State, events: int) -> None:
    """Adds what the account and volume detectors keep in order to go by the watermark. Format 3 had one open minute."""
    for detector in (detectors[name] for name in ("targets", "sources") if name in detectors):
        detector["alarms"] = []
        for episode in (episode for episode in detector["episodes"] if not episode["silent"]):
            episode |= {} if episode["time"] == NO_TIME else {"deadline": episode["time"]}
    if not (volume := detectors.get("volume")):
        return
    clock, hours = volume["clock"], volume["hours"]
    volume["bins"] = {name: np.zeros(4096, np.float32) for name in ("acts", "edges")}
    for name, counts in volume["bins"].items():
        counts[clock["minute"][0] % len(counts)] = clock[name][0]
    counted = events - clock["edges"][0]
    clock |= dict.fromkeys(
        ("senders", "sender_minute", "left", "acts", "edges", "previewed", "overdue", "shift", "missed"), 0
    )
    clock |= dict.fromkeys(("hold", "excused", "outage"), clock["born"]) | {"step": 1, "counted": counted}
    hours |= {"acts": hours["edges"], "shift": 0, "filled": False}
    volume["onsets"]["counted"] = np.minimum(volume["onsets"]["index"], counted)
    volume["stages"] = [stage | {"counted": float(stage["index"])} for stage in volume["stages"]]


def _rarity_scale(stream: State) -> State:
    """A history that is the stream's whole life, as format 3 ranked its peaks over nearly all of that."""
    events, timeline = stream["ledger"]["events"], stream["watchers"].get("timeline")
    times = np.asarray(timeline["times"] if timeline else events["columns"].get("times", []), np.int64)
    start = {"index": 0, "time": int(np.median(times[:3])) if len(times) and times[:3].min() != NO_TIME else NO_TIME}
    latest = np.sort(np.asarray(events["columns"].get("times", [NO_TIME]), np.int64)[-9:])
    updated = {"index": events["end"], "time": int(latest[len(latest) // 2]) if len(latest) else NO_TIME}
    return {"start": start, "next_start": start, "updated": updated, "alerts": [], "periods": []}


def _add_rarity_state(detectors: State, events: State) -> None:
    """Doubles the tables of peaks, and gives each open episode an end and a kind."""
    for peaks in (detector["peaks"] for detector in detectors.values() if "peaks" in detector):
        peaks |= {name: np.concatenate([column, np.zeros_like(column)], axis=-1) for name, column in peaks.items()}
    for name, kind in (("targets", "take-off"), ("sources", "flood")):
        for episode in detectors[name]["episodes"] if name in detectors else ():
            time = events["columns"]["times"][max(episode["counted"] - 1 - events["first"], 0)]
            episode |= {"end": {"index": episode["counted"], "time": int(time)}, "size": episode["events"]}
            episode |= {"kind": "silence" if episode["silent"] else kind, "rarest": episode["told"]}
    if not (volume := detectors.get("volume")):
        return
    clock, onsets, stages = volume["clock"], volume["onsets"], volume.pop("stages")
    # A peak's size was relative to the usual rate. It is now the rate that was added or removed.
    volume["peaks"]["size"] *= np.stack([clock["summit"][0], np.repeat(clock["mean"][0], 3)])[:, :, None]
    clock |= {
        "sizes": 0.0,
        "recent": clock["high"][0, 0],
        "typical": clock["high"][0, 0],
        "typical_acts": 0.0,
        "began": 0,
    }
    now = {name: np.ravel(clock[name])[0].item() for name in ("minute", "expected", "counted")}
    end_row = now | {"index": events["end"], "excess": 0.0}
    onsets |= {name: np.append(column, end_row[name]) for name, column in onsets.items()}
    # A surge had an alert for each time that it tripled. The first goes on, and the others are closed as abandoned.
    volume["episode"] = None
    for stage in stages[:1]:
        start = {name: stage[name] for name in now}
        volume["episode"] = {"raised": stage["raised"], "index": stage["index"], "start": start, "told_end": now}
        clock["began"] = stage["minute"]
        volume["peaks"]["owner"] = np.where(volume["peaks"]["at"] >= stage["minute"], stage["minute"], 0)


def _reopen_silenced(alerts: list[State]) -> None:
    """Reopens alerts that format 3 closed without a record when their signal was turned off, so they get an ending."""
    passing = [alert for alert in alerts if alert["watcher"] != "model" and not alert["closed_incident"]]
    held_open = {alert["incident"] for alert in passing if alert["open"]}
    for incident, alert in {alert["incident"]: alert for alert in passing}.items():
        alert["open"] |= incident not in held_open


_CHECKPOINT_STEPS: list[Callable[[State], State]] = [_checkpoint_to_2, _checkpoint_to_3, _checkpoint_to_4]
