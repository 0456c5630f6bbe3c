"""Converts the events of Bluesky's Jetstream to edges."""

from typing import Any

from shiftwatch.connectors.reading.formats.json.paths import dig
from shiftwatch.connectors.wire.times import parse_time

KEYS = {"did", "time_us", "kind"}
"""The keys that identify an event from the /subscribe endpoint."""
FRAME = {"$type", "payload"}
"""The keys that identify an event from the newer endpoint."""
COLLECTIONS = {
    "app.bsky.feed.repost": ("reposts", ("subject", "uri")),
    "app.bsky.feed.like": ("likes", ("subject", "uri")),
    "app.bsky.graph.follow": ("follows", ("subject",)),
    "app.bsky.feed.post": ("replies", ("reply", "parent", "uri")),
    "app.bsky.graph.block": ("blocks", ("subject",)),
}
"""Each collection's stream, and the path in a record to the account that it points at."""


def as_edge(event: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the event as an edge. None for identity and account events, deletes, and posts that are not replies."""
    newer = FRAME.issubset(event)
    commit = event.get("payload" if newer else "commit")
    collection, record = str(dig(commit, ("collection",))), dig(commit, ("record",))
    if not isinstance(commit, dict) or collection not in COLLECTIONS or commit.get("operation") != "create":
        return None
    stream, path = COLLECTIONS[collection]
    if stream == "replies" and not dig(record, ("reply",)):
        return None
    target = dig(record, path)
    if isinstance(target, str):
        target = target.removeprefix("at://").split("/")[0]
    source, time = (commit.get("did"), commit.get("time")) if newer else (event["did"], event["time_us"])
    identity = f"{source}/{commit.get('rkey')}/{commit.get('rev')}"
    return {"source": source, "target": target, "time": time, "stream": stream, "id": identity}


def time_of(frame: Any) -> int:
    """When the server saw an event of any kind. Raises ValueError if the frame does not say."""
    return parse_time(str(dig(frame, ("payload", "time")) or dig(frame, ("time_us",))))


def deleted_account(frame: Any) -> Any:
    """The account whose deletion a frame reports, or None. One that is only deactivated may come back."""
    event = dig(frame, ("payload",)) or frame
    return dig(event, ("did",)) if dig(event, ("account", "status")) == "deleted" else None
