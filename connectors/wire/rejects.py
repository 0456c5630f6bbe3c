"""Makes the rejects for rows and for events, in dead letters of a bounded size."""

import json
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import isnan
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import (
    ROLE_SEPARATOR,
    Reject,
    kind_codes,
    members,
    numbers,
    starter_fields,
    starts_of_runs,
)
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.event_kind import EDGES, RACES
from shiftwatch.core.native.arrays import Array
from shiftwatch.core.status import FINAL, STATUS_NAMES

MAX_LETTER_BYTES = 2**17
"""A dead letter keeps at most this much of the rejected record, and is marked as truncated beyond it."""
MAX_SINGLE_REJECTS = 1000
"""The items of one message that get a reject each, for one fault. Further ones share rejects."""
_MAX_MESSAGE_DATA_BYTES = 2**25
"""The most data that one message's rejects hold, for one fault. Items can repeat the fields around them."""


def rejects_of(
    origin: str,
    places: Array,
    items: Array,
    *,
    reason: str,
    fault: Callable[[int], tuple[str, str]],
    data: Callable[[int, int], bytes],
    column: str | None = None,
) -> list[Reject]:
    """Returns the rejects for faulty rows, which are in input order, at a cost in proportion to the input.

    The rows that one record expanded to share a reject. So do a message's items after the first `MAX_SINGLE_REJECTS`,
    a line each, as many as a dead letter holds. `fault` gives a row's message and its bad value in `column`, and `data`
    gives the bytes of the record with a range of rows.
    """

    def reject(start: int, end: int, lines: list[bytes], truncated: bool = False) -> Reject:
        message, value = fault(start)
        if len(lines) > 1 or truncated:
            limit = f"past the limit of {MAX_SINGLE_REJECTS:,} listed for one message"
            message = f"{end - start:,} items are rejected together, {limit}. The first: {message}"
        return Reject(
            origin=origin,
            place=int(places[start]),
            item=int(items[start]),
            reason=reason,
            message=message,
            data=b"\n".join(lines),
            column=column,
            value=value,
            count=end - start,
            truncated=truncated,
        )

    rejects = []
    records = np.append(starts_of_runs(places, items), len(places))
    messages = np.append(starts_of_runs(places[records[:-1]]), len(records) - 1)
    for first, last in pairwise(messages.tolist()):
        bounds = records[first : last + 1].tolist()
        opened = bounds[0]
        lines: list[bytes] = []
        size = 0
        total = 0
        for number, (start, end) in enumerate(pairwise(bounds)):
            line = data(start, end)
            if lines and (number <= MAX_SINGLE_REJECTS or size + len(line) > MAX_LETTER_BYTES):
                rejects.append(reject(opened, start, lines))
                total += size
                opened = start
                lines = []
                size = 0
            lines.append(line)
            size += len(line) + 1
            if total > _MAX_MESSAGE_DATA_BYTES:
                break
        rejects.append(reject(opened, bounds[-1], lines, truncated=end < bounds[-1]))
    return rejects


def refusals(events: pa.RecordBatch, reason: str, message: str) -> list[Reject]:
    """Turns valid events that cannot be used into rejects, whose data is JSON Lines that can be sent again."""
    rows = events.to_pylist()
    codes = kind_codes(events)
    places = numbers(events, "place")
    items = numbers(events, "item")

    def data(offset: int, start: int, end: int) -> bytes:
        lines = bytearray()
        for row in range(offset + start, offset + end):
            lines += json.dumps(_as_given(rows[row], codes[row])).encode() + b"\n"
            if len(lines) > MAX_LETTER_BYTES + 1:
                break
        return bytes(lines[:-1])

    rejects = []
    for start, end in pairwise([*starts_of_runs(events["origin"].indices.to_numpy()).tolist(), len(rows)]):
        rejects += rejects_of(
            rows[start]["origin"],
            places[start:end],
            items[start:end],
            reason=reason,
            fault=lambda _: (message, ""),
            data=partial(data, start),
        )
    return rejects


def _as_given(row: dict[str, Any], code: int) -> dict[str, Any]:
    """Returns a batch's row as users give an event."""
    if code == EDGES.code:
        event: dict[str, Any] = {"source": row["first"], "target": row["second"]}
    elif code == RACES.code:
        event = starter_fields(row)
    else:
        margin = row["outcome"] if isnan(row["margin"]) else row["margin"]
        scores = {"home_score": max(margin, 0), "away_score": max(-margin, 0)}
        event = {"home": members(row["first"]), "away": members(row["second"]), **scores, "neutral": not row["home"]}
    event |= {"time": format_time(row["time"]), "stream": row["stream"], "id": row["id"]}
    parties = (
        ("source", "target")
        if code == EDGES.code
        else ("competitor", "team")
        if code == RACES.code
        else ("home", "away")
    )
    for party, column in zip(parties, ("first_id", "second_id"), strict=True):
        if row[column]:
            event[f"{party}_id"] = row[column].rpartition(ROLE_SEPARATOR)[2]
    if row["status"] != FINAL:
        event["status"] = STATUS_NAMES[row["status"]]
    return event | {name: row[name] for name in ("context", "competition", "season") if row[name]}
