"""From format 3, which the second release wrote, to format 4.

A part that format 3 lacked, and that takes a kernel to compute, is left as None for `relearn`.
"""

import numpy as np

from shiftwatch.core.native.arrays import State
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.state.migrations.to_format_4_ratings import migrated_forecaster, migrated_league

_NEVER = 2**62
_MAX_PEAKS = 96


def alert(record: State) -> State:
    """Adds the fields that the alert log reads from a journal's alert. What was published does not change."""
    size = {"events": None, "expected": None, "accounts": None}
    return {"kind": None, "size": size, "ended": False, "closes_incident": False} | record


def summary(tree: State) -> State:
    if tree["forecaster"]:
        tree["forecaster"] = migrated_forecaster(tree["forecaster"])
        _add_expired(tree["forecaster"]["names"])
    return tree


def stream_table(table: State) -> State:
    """Format 3 had no races."""
    _add_expired(table["names"])
    table["streams"]["races"] = False
    return table


def monitor(tree: State) -> State:
    """Format 3 remembered nothing of the tables that it had read."""
    tree["monitor"]["tables"] = {"columns": [], "words": [], "day_first": None}
    return tree


def checkpoint(tree: State) -> State:
    """Format 3's journals held only accepted events, so they are replayed without limits."""
    tree["settings"] |= {"max_streams": 10**15, "max_nodes": 2**30, "max_teams": 2**30, "timezone": None}
    tree["settings"] |= {"notify_rarer_than": None, "mute": []}
    if "streams" not in tree:
        return tree
    streams = tree["streams"]
    held = np.any(streams["roster"]["streams"]["held"]) or any(s["ledger"]["events"]["end"] for s in streams["awake"])
    streams["has_events"] = bool(held or (streams["clock"] and streams["clock"]["time"][0] != NO_TIME))
    streams["watermark"] = None
    streams["source"] = {"heard": NO_TIME, "last_silent": NO_TIME, "reporter": None}
    streams["quota"] = {"applies": False, "warnings": []}
    stream_table(streams["roster"])
    for stream in streams["awake"]:
        _date_last_edges(stream["watchers"])
        _add_time_state(stream["watchers"], stream["ledger"]["events"]["end"])
        _reopen_silenced(stream["told"]["claims"])
        stream["rarity"] = _rarity_scale(stream)
        _add_rarity_state(stream["watchers"], stream["ledger"]["events"])
        if stream["model"] == "bradley-terry":
            form = migrated_league(stream["ledger"], stream["watchers"].pop("ratings", None))
            stream["watchers"] |= {"ratings": form} if form else {}
        _complete_intake(stream)
        _complete_buffer(stream)
        _complete_detectors(stream["watchers"])
        _complete_alert_log(stream["told"])
    return tree


def _add_expired(names: State) -> None:
    """Gives a name table its flags for expired names, if it has none."""
    names.setdefault("gone", np.zeros(0, np.bool_))


def _complete_intake(stream: State) -> None:
    if not stream["recent_ids"]:
        stream["recent_ids"] = {
            age: {"text": np.zeros(0, np.uint8), "bounds": np.zeros(1, np.int64)} for age in ("older", "newer")
        }
    for names in (stream["names"], *stream["recent_ids"].values()):
        _add_expired(names)


def _complete_buffer(stream: State) -> None:
    """Adds the expired names to the event buffer, and marks what `relearn` must compute."""
    buffer = stream["ledger"]
    expiry = stream["forgetting"]
    gone = stream["names"]["gone"]
    buffer["gone"] = np.pad(gone, (0, len(stream["names"]["bounds"]) - 1 - len(gone)))
    steady_from = min(buffer.get("steady_from", 0), buffer["events"]["end"])
    buffer["steady_from"] = _NEVER if expiry and expiry["relearning"] else steady_from
    buffer["watermark"] = None
    stream.setdefault("allowance", None)
    if "network" in buffer:
        buffer["network"] = {"censuses": None, "departed": None} | buffer["network"]
    if expiry:
        expiry["watermark"] = None
        undated = np.full(1, -(2**31))
        expiry.setdefault("schedule", dict.fromkeys(("now", "swept", "wait", "paused", "resumed"), undated))


def _complete_detectors(detectors: State) -> None:
    """Adds the fields that start empty, and drops the accounts' empty slots."""
    model = detectors["model"]
    model.setdefault("peaks", {name: np.zeros(_MAX_PEAKS) for name in ("size", "at", "owner")})
    finding = model["latest"]["finding"] if model["latest"] else {"drivers": [], "top_accounts": []}
    for driver in (*finding["drivers"], *finding["top_accounts"]):
        run = driver.get("run")
        driver["run"] = {"place_before": None, "place_after": None} | run if run else None
    for detector in (detectors[name] for name in ("targets", "sources") if name in detectors):
        used = detector["sets"]["nodes"].ravel() > 0
        if len(detector["slots"]["last"]) == len(used):
            detector["slots"] = {name: column[used] for name, column in detector["slots"].items()}
        unpublished = {"told_end": 0, "told_size": 0, "deadline": _NEVER}
        detector["episodes"] = [unpublished | episode for episode in detector["episodes"]]
    if "volume" in detectors and detectors["volume"]["episode"]:
        detectors["volume"]["episode"]["told"] = 0.0


def _complete_alert_log(log: State) -> None:
    """Format 3's alerts had no kind, severity or size."""
    unknown = {"kind": None, "warning": False, "largest_before": 0, "events": 0, "driver": None}
    log["claims"] = [unknown | published for published in log["claims"]]
    log["repeats"] = []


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
