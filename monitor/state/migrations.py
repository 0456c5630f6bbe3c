"""From each stored format to the next. A step works on plain data, and knows no class that may since have changed."""

import sqlite3
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from shiftwatch.core.native.arrays import Array, State
from shiftwatch.core.units import NO_TIME


def migrated(tree: State, version: int) -> State:
    for step in _CHECKPOINT_STEPS[version - 1 :]:
        tree = step(tree)
    return tree


def migrated_events(events: pa.RecordBatch, version: int) -> pa.RecordBatch:
    if version == 1:
        return events.add_column(5, "margin", pa.array(np.full(len(events), np.nan, np.float32)))
    return events


def migrate_history(database: sqlite3.Connection, version: int) -> None:
    """The present tables exist by now. Format 1 notified people of the start of each incident, and of nothing else."""
    if version == 1:
        opened = "SELECT id, json_extract(line, '$.incident'), 1e15, 0, 0 FROM records WHERE opens"
        database.execute(f"INSERT OR IGNORE INTO notices {opened}")


def _checkpoint_to_2(tree: State) -> State:
    tree["settings"]["signals"] = ["model"]
    return tree | ({"streams": [_stream(*stream) for stream in tree["streams"]]} if "streams" in tree else {})


def _stream(name: str, model: str, old: State) -> State:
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
        "told": _told(old["publisher"], model_detector["latest"]),
    }


def _names(old: State) -> State:
    return {"text": old["text"], "bounds": old["bounds"][: old["count"] + 1]}


def _buffer(old: State, **columns: str) -> State:
    """Takes the columns given as new=old."""
    used = old["end"] - old["first"]
    return old | {"columns": {new: old["columns"][name][:used] for new, name in columns.items() if old["columns"]}}


def _named(array: Array, *fields: str) -> State:
    return {name: array[..., k] for k, name in enumerate(fields)}


def _edges(old: State, broadcasts: State | None) -> tuple[State, State]:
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
        "gauges": _named(old["gauges"], "mean", "samples"),
    }


def _matches(old: State) -> tuple[State, State]:
    buffer = {"events": _buffer(old["buffer"], **{n: n for n in ("first", "second", "outcomes", "home", "times")})}
    if columns := buffer["events"]["columns"]:
        columns["margins"] = np.full(len(columns["first"]), np.nan, np.float32)
        columns["keys"] = np.zeros(len(columns["first"]), np.uint64)
    forecasts, league = _buffer(old["buffer"], forecasts="forecasts", hindsight="hindsight"), old["league"][None]
    forecasts["columns"] = {n: _named(column, "advantage", "log_nu") for n, column in forecasts["columns"].items()}
    runs = _named(old["rivals"][:, 4:], "form", "run_score", "run_information", "run_length")
    return buffer, {key: old[key] for key in ("now", "teams", "earliest", "cause", "former")} | {
        "forecasts": forecasts,
        "beliefs": _named(old["beliefs"], "mean", "variance", "played"),
        "rivals": {"wealth": old["rivals"][:, :4], **runs},
        "league": {"wealth": old["sums"][None], **_named(league, "slope", "slope_information", "seen", "drawn")},
        "noise": _named(league[:, 4:], "mean", "samples"),
    }


def _told(old: State, latest: State | None) -> State:
    """Format 1 could revise only its latest changepoint, and the tracker forgot one that it withdrew."""
    claims = []
    if old["latest"]:
        origin = latest["origin"] if latest else old["last_change"]["index"]
        low = latest["finding"]["position"]["low"] if latest else origin
        claim = {"key": f"model {origin}", "low": low, "raised": origin, "open": bool(latest)}
        claim |= {"watcher": "model", "subject": None, "change": old["last_change"], "closed_incident": False}
        claims.append({"id": old["latest"], "incident": old["incident"], **claim})
    return {"claims": claims, **{key: old[key] for key in ("changepoints", "last_change", "last_summary")}}


def _checkpoint_to_3(tree: State) -> State:
    """Every stream was awake, and a scan kept its own sums, and gauged noise at three scales fewer."""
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
    """Journals held accepted events only, so they are replayed without limits."""
    tree["settings"] |= {"max_streams": 10**15, "max_nodes": 2**30, "max_teams": 2**30}
    if "streams" not in tree:
        return tree
    streams = tree["streams"]
    held = np.any(streams["roster"]["streams"]["held"]) or any(s["ledger"]["events"]["end"] for s in streams["awake"])
    streams["has_events"] = bool(held or (streams["clock"] and streams["clock"]["time"][0] != NO_TIME))
    for stream in streams["awake"]:
        _date_last_edges(stream["watchers"])
        _reopen_silenced(stream["told"]["claims"])
    return tree


def _date_last_edges(detectors: State) -> None:
    """Busy accounts had no time for their last edge. The timeline has that of an edge shortly before."""
    timeline = detectors.get("timeline", {"indices": [], "times": np.zeros(0, np.int64)})
    for slots in (detectors[name]["slots"] for name in ("targets", "sources") if name in detectors):
        slots["last_time"] = np.append(NO_TIME, timeline["times"])[np.searchsorted(timeline["indices"], slots["last"])]


def _reopen_silenced(claims: list[State]) -> None:
    """Turning a signal off marked its alerts as over and published nothing. Once reopened, they get their ending."""
    passing = [claim for claim in claims if claim["watcher"] != "model" and not claim["closed_incident"]]
    held_open = {claim["incident"] for claim in passing if claim["open"]}
    for incident, claim in {claim["incident"]: claim for claim in passing}.items():
        claim["open"] |= incident not in held_open


_CHECKPOINT_STEPS: list[Callable[[State], State]] = [_checkpoint_to_2, _checkpoint_to_3, _checkpoint_to_4]
