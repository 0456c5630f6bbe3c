"""Jetstream's events as edges."""

from typing import Any

KEYS = {"did", "time_us", "kind"}
COLLECTIONS = {
    "app.bsky.feed.repost": ("reposts", ("subject", "uri")),
    "app.bsky.feed.like": ("likes", ("subject", "uri")),
    "app.bsky.graph.follow": ("follows", ("subject",)),
    "app.bsky.feed.post": ("replies", ("reply", "parent", "uri")),
    "app.bsky.graph.block": ("blocks", ("subject",)),
}
"""Each collection's stream, and the path in a record to the account that it points at."""


def dig(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def as_edge(event: dict[str, Any]) -> dict[str, Any] | None:
    """None for what is no edge: identity and account events, deletes, and posts that reply to nothing."""
    collection, record = str(dig(event, ("commit", "collection"))), dig(event, ("commit", "record"))
    if collection not in COLLECTIONS or dig(event, ("commit", "operation")) != "create":
        return None
    stream, path = COLLECTIONS[collection]
    if stream == "replies" and not dig(record, ("reply",)):
        return None
    target = dig(record, path)
    if isinstance(target, str):
        target = target.removeprefix("at://").split("/")[0]
    identity = f"{event['did']}/{event['commit'].get('rkey')}/{event['commit'].get('rev')}"
    return {"source": event["did"], "target": target, "time": event["time_us"], "stream": stream, "id": identity}
