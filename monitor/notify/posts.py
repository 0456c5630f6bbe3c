"""Tells whether two alerts come from the same posts, as a hashtag and a link that are shared together do.

A post is known by its sender and its time, since not all events have ids.
"""

import json
from collections.abc import Iterable, Mapping
from zlib import crc32

from shiftwatch.connectors.wire.records import Line

Posts = list[tuple[int, int]]
"""The time of each of an alert's first posts, and a checksum of its sender. Oldest first."""
_MAX_POSTS = 100
_MAX_ALERTS = 1000
_MIN_SHARED = 10
"""Fewer shared posts may be one busy sender's."""


class RecentPosts:
    """The first posts behind the latest alerts. They are in no record, so a restart loses them."""

    def __init__(self) -> None:
        self._by_alert: dict[str, Posts] = {}

    def take(self, lines: Iterable[Line]) -> None:
        for key, part in (item for line in lines for item in (line.events or {}).items()):
            alert_id = key.partition("/")[0]
            known = self._by_alert.get(alert_id, [])
            if len(known) < _MAX_POSTS and "first" in (columns := json.loads(part)):
                senders = (crc32(name.encode()) for name in columns["first"])
                self._by_alert[alert_id] = sorted({*known, *zip(columns["time"], senders, strict=True)})[:_MAX_POSTS]
            if len(self._by_alert) > _MAX_ALERTS:
                del self._by_alert[next(iter(self._by_alert))]

    def of(self, alert: Mapping[str, str]) -> Posts:
        return self._by_alert.get(alert.get("revises", alert["id"]), [])


def are_same_posts(one: Posts, other: Posts) -> bool:
    """Whether the time that both cover has posts, and most of those of either alert are also the other's."""
    if not (one and other):
        return False
    until = min(one[-1][0], other[-1][0])
    sets = [{(time, sender) for time, sender in posts if time <= until} for posts in (one, other)]
    shared = len(sets[0] & sets[1])
    return shared >= _MIN_SHARED and 2 * shared > min(map(len, sets))
