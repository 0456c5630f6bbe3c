"""The bounds on a published record's size, which let any topic or receiver take it."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from shiftwatch.connectors.wire.records import Line, encode

MAX_RECORD_BYTES = 512_000
"""About half of Kafka's default limit on a message."""
MAX_TABLE_ROWS = 1000
"""The most competitors in a record's table of ratings or strengths."""
_BEST_FIRST = {"strengths", "ratings", "team_ratings", "members", "acts", "examples", "parties", "top_accounts"}
"""The tables and lists that still make sense when they are cut short."""


def within_limit(line: Line) -> Line:
    """Returns a record as it is, or with its largest lists cut until it fits. Its id stays the same."""
    if len(line.text) <= MAX_RECORD_BYTES:
        return line
    record = json.loads(line.text)
    while len(text := encode(record)) > MAX_RECORD_BYTES and (parts := list(_parts(record))):
        owner, key = max(parts, key=lambda part: len(encode(part[0][part[1]])))
        half = len(owner[key]) // 2
        if key == "opponents":
            # They go with the chart's points, one to one.
            del owner[key]
        else:
            owner[key] = dict(islice(owner[key].items(), half)) if isinstance(owner[key], dict) else owner[key][:half]
    return line._replace(text=text)


def _parts(owner: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yields each part of a record that can be cut, as its owner and its key."""
    for key, value in owner.items():
        if key in {*_BEST_FIRST, "opponents"} and isinstance(value, dict | list) and value:
            yield owner, key
        elif isinstance(value, dict):
            yield from _parts(value)
