"""From format 4, which the third release wrote, to format 5, in which a stored key is the name of a class's field."""

from itertools import pairwise
from typing import Any

import numpy as np

from shiftwatch.core.models.attachment.discovery import new_histogram
from shiftwatch.core.native.arrays import State
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.state.migrations.to_format_5_league import checkpoints, league, league_copy
from shiftwatch.monitor.state.migrations.to_format_5_tracker import tracker

_EDGES, _MATCHES, _RACES = range(3)
"""The codes of the kinds of stream."""
_ENDLESS_NODES = 2**48
"""More nodes than any network has."""
_PAIR_BYTES = 8
"""The size of the two ids at the end of a duplicate key."""
_MAX_PAIRED_KEYS = 400_000
"""The most duplicate keys that are made for one stream's ids from format 1, which remembered up to half as many."""


def untagged(node: dict[str, Any]) -> Any:
    """Decodes a JSON object of the formats up to 4, other than an array. Each had a tag for its type."""
    if "pairs" in node:
        return dict(node["pairs"])
    return node["tuple"] if "tuple" in node else node["value"][1]


def checkpoint(tree: State) -> State:
    tree["settings"] |= {"watchlist": []}
    if "streams" not in tree:
        return tree | {"delivered": tree.pop("settled", 0), "ticks": tree.get("ticks", [])}
    router = tree["streams"]
    router["table"] = stream_table(router.pop("roster"))
    streams = [_stream(stream) for stream in router.pop("awake")]
    router["active"] = {
        "order": [stream["name"] for stream in streams],
        "unpacked": streams,
        "packed": {"names": [], "data": [], "heads": [], "journalled": []},
    }
    router["events"] = len(router["table"]["streams"]["used"])
    router["source"] |= dict.fromkeys(("ticked", "since", "watched_from"), NO_TIME)
    router["watermark"] = _watermark(router["watermark"])
    return tree


def stream_table(table: State) -> State:
    rows = table["streams"]
    _rename(rows, awake="active")
    rows["kind"] = np.where(rows.pop("edges"), _EDGES, np.where(rows.pop("races"), _RACES, _MATCHES))
    # Only the order in which the streams were last used is known.
    rows["used"] = np.argsort(np.argsort(rows["heard"], kind="stable"), kind="stable")
    return table


def summary(tree: State) -> State:
    forecaster = tree.pop("forecaster")
    return tree | {"league": forecaster and league_copy(forecaster)}


def monitor(tree: State) -> State:
    _rename(tree["monitor"], owed="unreturned")
    tree["monitor"]["events"] = []
    tree["monitor"]["presets"] = []
    tables = tree["monitor"]["tables"]
    tables["columns"] = [(columns.pop("names"), _table_columns(columns)) for columns in tables["columns"]]
    return tree


def _table_columns(columns: State) -> State:
    layout = {key: columns.pop(key) for key in ("sides", "fields", "where", "posts", "blank_is_home")}
    if columns["without_ids"]:
        layout["fields"] = [pair for pair in layout["fields"] if pair[0] != "id"]
    declared = [field for field, _ in layout["fields"] if field in ("id", "weight", "position")]
    layout |= {"declared": declared, "preset": None, "paths": None, "question": "", "kept": []}
    return {"layout": layout, "compact_dates": columns["compact_dates"], "serial_times": columns["serial_times"]}


def _rename(state: State, **names: str) -> None:
    """Renames keys, given as old=new."""
    for old, new in names.items():
        state[new] = state.pop(old)


def _stream(old: State) -> State:
    expiry = old["forgetting"]
    if expiry:
        _rename(expiry, tick="period")
        expiry["watermark"] = _watermark(expiry["watermark"])
    buffer = old["ledger"]
    _rename(buffer, events="storage")
    buffer["watermark"] = _watermark(buffer["watermark"])
    if old["bare_ids"]:
        _pair_bare_ids(old)
    is_league = old["model"] in ("bradley-terry", "plackett-luce")
    versions = league(old, _races(old["races"]) if "races" in old else None) if is_league else None
    if not is_league:
        buffer["kept"] = {name: {"columns": {}, "first": 0, "end": 0} for name in ("places", "text")}
        _network(buffer)
    for name, detector in old["watchers"].items():
        _detector(name, detector)
    alert_log = _alert_log(old["told"])
    return {
        "name": old["name"],
        "model": old["model"],
        "latest_time": old["latest_time"],
        "intake": {
            "names": old["names"],
            "recent_ids": old["recent_ids"],
            "identities": None,
            "labels": [(name, _no_names()) for name in ("competition", "season")],
            **_last_uses(old["names"], buffer),
        },
        "ticked": NO_TIME,
        "has_reported_silence": False,
        "detectors": {
            "buffer": buffer,
            "budget": old["allowance"],
            "rarity": _rarity(old["rarity"]),
            "tracker": tracker(old["watchers"], buffer["storage"], alert_log["alerts"]),
            "by_name": old["watchers"],
        }
        | (checkpoints(buffer) if is_league else {}),
        "alert_log": alert_log,
        "expiry": expiry,
        "versions": versions,
    }


def _network(buffer: State) -> None:
    """Format 4 counted every node as a possible target and source. It goes on so, or δ would seem to change."""
    network = buffer["network"]
    network["roles"] = np.full(2, _ENDLESS_NODES)
    columns = buffer["storage"]["columns"]
    if columns:
        columns["means"] = np.repeat(columns["means"].astype(np.float32)[:, None], columns["degrees"].shape[1], axis=1)
    # Unless some have departed, a young network's censuses are not stored, but taken again by today's rule.
    if network["departed"] is None and 100 * network["degrees"].all(axis=1).sum() < network["nodes"]:
        network["departed"] = new_histogram()


def _no_names() -> State:
    return {"text": np.zeros(0, np.uint8), "bounds": np.zeros(1, np.int64), "gone": np.zeros(0, np.bool_)}


def _last_uses(names: State, buffer: State) -> State:
    """When each name was last used, in units of 256 events. Those that have left the buffer count as the oldest."""
    events = buffer["starters" if "starters" in buffer else "storage"]
    last_used = np.zeros(len(names["bounds"]), np.int32)
    places = np.arange(events["first"], events["end"]) // 256
    for column in ("first", "second", "lineups", "contexts", "competitors", "teams"):
        if column in events["columns"]:
            np.maximum.at(last_used, events["columns"][column].T, places)
    return {"arrivals": events["end"], "last_used": last_used[:-1]}


def _watermark(old: State | None) -> State | None:
    if old is None:
        return None
    _rename(old["position"], born="first_front")
    old["position"] |= {"undated": 0, "jump": 0}
    liveness = old.pop("liveness")
    return {"tables": old, "liveness": liveness}


def _rarity(old: State) -> State:
    return old | {"alerts": [(key, (index, period)) for key, index, period in old["alerts"]]}


def _alert_log(log: State) -> State:
    _rename(log, claims="alerts")
    for alert in log["alerts"]:
        _rename(alert, watcher="signal_name")
    earlier = [(row["key"], (row["times"], row["largest"], row["last"])) for row in log["repeats"]]
    return log | {"corrections": 0, "repeats": {"earlier": earlier}}


def _races(old: State) -> State:
    """Format 4 had the results of all the races in two arrays."""
    races: list[State] = []
    start = 0
    for name, time, count in old["races"]:
        rows = slice(start, start + count)
        race = {"name": name, "competition": None, "time": time, "number": len(races), "teams": np.zeros(0, np.int64)}
        races.append(race | {"keys": old["keys"][rows], "results": old["results"][rows]})
        start += count
    open_race = races.pop() if old["open"] else None
    if open_race:
        open_race["results"] = list(zip(open_race.pop("keys").tolist(), open_race["results"].tolist(), strict=True))
        open_race |= {"teams": [], "number": None, "is_whole": False}
    closed = list(enumerate(races))
    return {"held": old["held"], "open": open_race, "closed": closed, "quiet": old["quiet"]}


def _pair_bare_ids(stream: State) -> None:
    """Turns the ids that format 1 remembered into duplicate keys, which also hold the ids of an event's two names.

    Format 1 did not store which event had which id. If all events had one, the last id is that of the last event, and
    so on. Otherwise it is that of an earlier event, so each id is also paired with as many of those as there is room
    for. The wrong pairs do no harm, since format 1 took any event with that id for a duplicate.
    """
    bare = _texts(stream["bare_ids"]["older"]) + _texts(stream["bare_ids"]["newer"])
    known = set(bare)
    later_events = sum(key[:-_PAIR_BYTES] not in known for key in _texts(stream["recent_ids"]["newer"]))
    columns = stream["ledger"]["storage"]["columns"]
    if not columns:
        return
    pairs = np.c_[columns["first"], columns["second"]].astype("<i4")
    pairs = pairs[: max(len(pairs) - later_events, 0)]
    if stream["model"] == "bradley-terry":
        pairs.sort(axis=1)
    latest_first = [pair.tobytes() for pair in pairs[::-1]]
    candidates = _MAX_PAIRED_KEYS // len(bare)
    keys = dict.fromkeys(
        event_id + pair for k, event_id in enumerate(reversed(bare)) for pair in latest_first[k : k + candidates]
    )
    stream["recent_ids"]["older"] = {
        "text": np.frombuffer(b"".join(keys), np.uint8).copy(),
        "bounds": np.cumsum([0, *map(len, keys)]),
        "gone": np.zeros(0, np.bool_),
    }


def _texts(names: State) -> list[bytes]:
    text = names["text"].tobytes()
    return [text[start:end] for start, end in pairwise(names["bounds"].tolist())]


def _detector(name: str, state: State) -> None:
    """Converts one detector in place. The timeline and the silence detector are unchanged."""
    if name in ("targets", "sources"):
        _accounts(state)
    elif name == "volume":
        _volume(state)
    elif name == "group":
        _groups(state)
    elif name == "model" and "scan" in state:
        _model(state)


def _accounts(state: State) -> None:
    """Format 4 stored the slots in the order of their sets, and left out what follows from that."""
    _rename(state, born="first_index")
    _rename(state["slots"], held="has_alert")
    used = state["sets"]["nodes"] > 0
    state["sets"]["rows"] = np.where(used, np.cumsum(used).reshape(used.shape) - 1, 0)
    state["tally"] |= {"used": np.count_nonzero(used), "screen": 0.0}
    for episode in state["episodes"]:
        _rename(episode, told="published_rarity", told_end="published_end", told_size="published_size")


def _volume(state: State) -> None:
    clock = state["clock"]
    _rename(clock, born="first_minute", born_index="first_index", told="published_rate")
    _rename(clock, hold="reported_until", habit="median_high")
    state["state"] = {name: state.pop(name) for name in ("clock", "hours", "onsets", "peaks", "bins")}
    if state["episode"]:
        _rename(state["episode"], told="published_rarity", told_end="published_end")


def _groups(state: State) -> None:
    """Format 4 had arrays where format 5 has lists."""
    _rename(state["crowds"], born="first_index")
    state["open"] = [(alert.pop("number"), alert) for alert in state["open"]]
    old = state["groups"]
    for item in (*old["groups"], *old["bursts"]):
        item |= {key: value.tolist() for key, value in item.items() if isinstance(value, np.ndarray)}
    of_account: dict[int, list[int]] = {}
    for node, number in old["of_account"].tolist():
        of_account.setdefault(node, []).append(number)
    state["groups"] = {
        "by_number": [(group["number"], group) for group in old["groups"]],
        "overlaps": old["overlaps"].tolist(),
        "bursts": [(burst.pop("target"), burst) for burst in old["bursts"]],
        "of_account": list(of_account.items()),
        "made": old["made"],
    }


def _model(state: State) -> None:
    if state["latest"]:
        state["latest"]["finding"]["subject"] = None
