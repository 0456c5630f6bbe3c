"""Part of the step to format 5: the open alerts that each detector kept become the tracker's episodes.

They keep their keys, so they carry on under their published ids. An episode that a detector measures gets no pause, and
so cannot end before that detector's next reading.
"""

from typing import Any

import numpy as np

from shiftwatch.core.native.arrays import State
from shiftwatch.core.units import HOUR, MINUTE

_NEVER = 2**62
_TALLIED_FROM = 76_800
"""A tally has summarised all but this number of the latest edges."""
_RUN_COLUMNS = (
    *("start", "index", "excess", "acts", "edges", "usual", "end", "end_excess", "end_edges", "end_usual"),
    *("peak", "base", "due", "pause", "reported_edges", "sizes", "status"),
)
_KEPT_CLOCK_COLUMNS = (
    *("first_minute", "first_index", "minute", "senders", "sender_minute", "step", "left", "acts", "edges"),
    *("excused", "missed", "overdue", "shift", "rates", "low", "usual", "typical", "typical_acts"),
)


def tracker(detectors: State, storage: State, alerts: list[State]) -> State:
    """Returns a stream's tracker, and takes out of its `detectors` what has moved there."""
    opened: list[State] = []
    peaks = []
    for name in ("targets", "sources"):
        if name in detectors:
            opened += _accounts(name, detectors[name])
    if "volume" in detectors:
        opened += _volume(detectors["volume"], storage["end"])
    if "silence" in detectors and detectors["silence"]["open"]:
        opened.append(_silence(detectors["silence"]["open"]))
    absorbed = []
    if "group" in detectors:
        group = detectors["group"]
        absorbed = group.pop("absorbed")
        peaks.append(("group", {name: column[None] for name, column in group.pop("peaks").items()}))
        opened += _groups(group)
    warnings = {alert["key"] for alert in alerts if alert["warning"]}
    entries: dict[str, State] = {}
    episodes = {}
    for old in opened:
        # Two accounts that were raised at one event had one key.
        key = f"{old['key']} {len(entries)}" if old["key"] in entries else old["key"]
        entries[key] = _entry(old, key) | {"is_inhibited": key in absorbed, "rare": key in warnings}
        episodes[key] = _episode(old, key, key in warnings, storage)
    latest = detectors.get("model", {}).get("latest")
    if latest:
        key = f"model {latest['origin']}"
        reading = _reading("shift", latest["finding"]["position"], detectors["model"]["start"]["time"])
        change = {"detector": "model", "raised": latest["origin"], "reading": reading}
        entries[key] = _entry(change, key) | {"is_lasting": True}
    return {"entries": list(entries.items()), "episodes": list(episodes.items()), "opened": 0, "peaks": peaks}


def _empty(*columns: str) -> State:
    return {name: np.zeros(0) for name in columns}


def _number(value: Any) -> Any:
    """The value in a column of one row."""
    return np.ravel(value)[0].item()


def _reading(kind: str, start: State | int, time: int, **fields: Any) -> State:
    unset = dict.fromkeys(("account", "membership", "usual_share", "counts", "outcome", "period", "warns"))
    plain = {"now": 0, "time_error": 0, "name": "", "history_from": 0, "is_outage": False, "details": []}
    position = start if isinstance(start, dict) else dict.fromkeys(("index", "low", "high"), start)
    return unset | plain | {"kind": kind, "start": position, "time": time, "pause": [_NEVER, _NEVER]} | fields


def _counts(events: int, usual: float, end_index: int, end_time: int, peak: float | None = None) -> State:
    return {"events": events, "usual": usual, "end": {"index": end_index, "time": end_time}, "peak": peak}


def _entry(old: State, key: str) -> State:
    reading = old["reading"]
    return {
        "key": key,
        "detector": old["detector"],
        "name": reading["name"],
        "kind": reading["kind"],
        "is_lasting": False,
        "subject": old.get("subject"),
        "start": reading["start"],
        "time": reading["time"],
        "raised": old["raised"],
        "raised_time": old.get("raised_time", _NEVER),
        "end": None,
        "is_inhibited": False,
        "excess": None,
        "intensity": 0.0,
        "moves": [],
        "undoes": None,
        "is_rare_alone": False,
        "rare": False,
    }


def _episode(old: State, key: str, is_warning: bool, storage: State) -> State:
    start = old["reading"]["start"]["index"]
    until = max(storage["end"] - _TALLIED_FROM, storage["first"])
    nobody: State = {
        "accounts": _empty("node", "before", "after"),
        "edges_before": 0,
        "edges": 0,
        "is_complete": start >= until,
    }
    rarity = (
        {"events": old["rarity"], "seconds": None, "histories": 0.0, "rare": is_warning} if "rarity" in old else None
    )
    return {
        "key": key,
        "detector": old["detector"],
        "signal": old["signal"],
        "reading": old["reading"],
        "counts": old["counts"],
        "tally": {
            "start": start,
            "until": until,
            "sources": nobody,
            "targets": nobody,
            "samples": _empty("index", "time", "total"),
        },
        "reviewed": storage["end"],
        "period": 0.0,
        "rarity": rarity if "rarity" in old else None,
        "claim": {"events": old["counts"]["events"], "members": old.get("members", 0), "rare": is_warning, "names": []},
        "absorbed": [],
    }


def _accounts(name: str, state: State) -> list[State]:
    """An alarm that had not yet become an alert is unmuted, so that the account's next edge raises it again."""
    sets = state["sets"]
    slots = state["slots"]
    del slots["has_alert"]
    slots["alarmed"] = slots["since"]
    waiting_rows = sets["rows"][np.isin(sets["nodes"] - 1, list(dict(state.pop("alarms"))))]
    slots["muted"] = np.where(np.isin(np.arange(len(slots["muted"])), waiting_rows), 0, slots["muted"])
    state["tally"]["waiting"] = 0
    state["waiting"] = _empty("node", "scale", "is_alarm", "since", "due", "period", "last_time", "share")
    state["too_small"] = []
    return [_account(name, old, state["first_index"] or 0) for old in state.pop("episodes")]


def _account(detector: str, old: State, first_index: int) -> State:
    account = {"node": old["node"], "role": old["role"]}
    end = old["end"]
    among = max(end["index"] - old["position"]["index"], 1)
    shares = {"before": old["usual"], "after": old["size"] / among, "events": old["size"], "notable": True, "run": None}
    return {
        "key": f"account {old['role']} {old['raised']}",
        "detector": detector,
        "signal": "account",
        "raised": old["raised"],
        "subject": account | shares,
        "rarity": old["rarest"],
        "counts": _counts(old["size"], old["usual"] * among, end["index"], end["time"], peak=old["peak"]),
        "reading": _reading(
            old["kind"],
            old["position"],
            old["time"],
            account=account,
            usual_share=old["usual"],
            pause=[old["span"], _NEVER] if old["silent"] else [2 * old["span"], _pause_of(old)],
            period=0.0,
            history_from=first_index,
        ),
    }


def _pause_of(rise: State) -> int:
    """Format 4 had a deadline, which is later for a slow rise."""
    return max(2 * HOUR, rise["deadline"] - rise["end"]["time"]) if rise["deadline"] != _NEVER else _NEVER


def _volume(state: State, events: int) -> list[State]:
    tables = state["state"]
    old_clock = tables["clock"]
    del tables["onsets"]
    tables["clock"] = {name: old_clock[name] for name in _KEPT_CLOCK_COLUMNS} | {
        "previewed": events,
        "high": old_clock["median_high"],
        "margin": 2.0,
        "usual_acts": old_clock["usual"],
        "usual_rates": _number(old_clock["usual"]),
    }
    minute = _number(old_clock["minute"])
    runs = {name: np.zeros((3, 3) if name == "sizes" else 3) for name in _RUN_COLUMNS}
    runs["start"][:] = runs["end"][:] = minute
    tables["runs"] = runs
    tables["reports"] = {name: np.zeros_like(column[:2]) for name, column in runs.items()}
    state["starts"] = []
    episode = state.pop("episode")
    if not episode:
        return []
    direction = max(_number(old_clock["way"]), 0)
    start = episode["start"]
    end = max(minute, episode["published_end"]["minute"])
    edges = max(_number(old_clock["counted"]) - start["counted"], 0)
    usual = max(_number(old_clock["expected"]) - start["expected"], 0)
    peak = _number(old_clock["peak"])
    run = {"start": start["minute"], "index": episode["index"], "end": end, "due": end + 1, "pause": 1, "peak": peak}
    run |= dict.fromkeys(("acts", "edges", "end_edges"), edges) | dict.fromkeys(("usual", "end_usual"), usual)
    for name, value in run.items():
        runs[name][direction] = value
    runs["excess"][direction] = runs["end_excess"][direction] = abs(edges - usual)
    runs["base"][2] = peak
    state["starts"] = [(direction, episode["index"])]
    published = round(max(edges, episode["published_end"]["counted"] - start["counted"]))
    kind = "collapse" if direction else "surge"
    return [
        {
            "key": f"volume {episode['raised']}",
            "detector": "volume",
            "signal": "volume",
            "raised": episode["raised"],
            "rarity": episode["published_rarity"],
            "counts": _counts(published, usual, min(episode["index"] + published, events), end * MINUTE),
            "reading": _reading(
                kind, episode["index"], start["minute"] * MINUTE, name=f"{direction} {start['minute']}", period=0.0
            ),
        }
    ]


def _silence(old: State) -> State:
    details = [("whole_source", old["source_heard"] is not None)]
    return {
        "key": f"volume silence {old['index']} {old['raised']}",
        "detector": "silence",
        "signal": "volume",
        "raised": old["index"],
        "raised_time": old["raised"],
        "counts": _counts(0, (old["until"] - old["start"]) / old["usual_gap"], old["index"], old["until"]),
        "reading": _reading(
            "silence", old["index"] - 1, old["start"], name=str(old["raised"]), is_outage=True, details=details
        ),
    }


def _groups(state: State) -> list[State]:
    """Format 4 did not count each account's acts. Its bursts stand in for them."""
    alerts = dict(state.pop("open"))
    state["unreported"] = list(alerts)
    opened = []
    for number, group in state["groups"]["by_number"]:
        bursts = dict(group["senders"])
        group["active"] = [(node, bursts[node]) for node in group["active"]]
        group |= {"last_targets": [], "returns": group.pop("ended_alerts"), "report": None}
        if number not in alerts:
            continue
        alert = alerts[number]
        last = group["last"]
        group["report"] = {
            "since": alert["raised"],
            "start": {"index": alert["index"], "time": alert["time"]},
            "bursts": group["bursts"],
            "acts": group["acts"],
            "due": last["time"] + 2 * HOUR,
        }
        reading = _reading("group", alert["index"], alert["time"], name=f"{number} {alert['raised']}", warns=False)
        opened.append(
            {
                "key": f"group {number} {alert['raised']}",
                "detector": "group",
                "signal": "group",
                "raised": alert["raised"],
                "rarity": alert["rarity"],
                "members": alert["members"],
                "counts": _counts(group["acts"], 0.0, last["index"] + 1, last["time"]),
                "reading": reading,
            }
        )
    return opened
