"""From format 2 to format 3."""

import numpy as np

from shiftwatch.core.native.arrays import State


def checkpoint(tree: State) -> State:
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
