"""From format 1, which the first release wrote, to format 2."""

import sqlite3

import numpy as np
import pyarrow as pa

from shiftwatch.core.native.arrays import Array, State


def events(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Format 1 had no margins."""
    return batch.add_column(5, "margin", pa.array(np.full(len(batch), np.nan, np.float32)))


def record_store(database: sqlite3.Connection) -> None:
    """Format 1 notified only of an incident's start."""
    opened = "SELECT id, json_extract(line, '$.incident'), 1e15, 0, 0 FROM records WHERE opens"
    database.execute(f"INSERT OR IGNORE INTO notices {opened}")


def checkpoint(tree: State) -> State:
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
