"""Takes events out of the envelopes of CloudEvents, Debezium, Kafka Connect and Jetstream."""

import base64
import json
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from shiftwatch.connectors.reading.aliases import ALIASES, ALL_TIME_NAMES, EVENT_IDS, name_key
from shiftwatch.connectors.reading.formats.json import bluesky
from shiftwatch.connectors.reading.formats.json.paths import dig, value_at
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import DAY, SECOND

Object = dict[str, Any]
_CLOUD_EVENT = {"specversion", "source", "type"}
_CONNECT = {"schema", "payload"}
_CHANGE = {"op", "source", "ts_ms", "ts_us", "ts_ns", "message", "transaction"}
"""The keys of a Debezium event that is about no row, such as a truncation."""
_TIME_UNITS = {"Date": DAY, "Timestamp": SECOND // 1000, "MicroTimestamp": 1, "NanoTimestamp": 1 / 1000}
"""The microseconds in one unit of each logical type of Connect and Debezium that counts from 1970."""
_CLOCK_UNITS = {"Time": SECOND // 1000, "MicroTime": 1, "NanoTime": 1 / 1000}
"""The same for those that count from midnight."""
_MAX_DAYS = 10**5
"""Without a schema, a date below this is a count of days. Debezium writes every DATE so."""
_ID_NAMES = {name for tiers in EVENT_IDS.values() for tier in tiers for name in tier}
_OPERATION_NAMES = set().union(*ALIASES["operation"][:-1])


def is_envelope(keys: tuple[str, ...], reading: Reading) -> bool:
    if bluesky.KEYS.issubset(keys) or bluesky.FRAME.issubset(keys):
        return not reading.mapping
    is_change = "op" in keys and ("after" in keys or "before" in keys or _CHANGE.issuperset(keys))
    return is_change or set(keys) == _CONNECT or _CLOUD_EVENT.issubset(keys)


def unwrapped(envelope: Object, reading: Reading) -> Any:
    """Returns the event in an envelope, or None if there is none. The user's paths may start at the envelope too."""
    if bluesky.KEYS.issubset(envelope) or bluesky.FRAME.issubset(envelope):
        return bluesky.as_edge(envelope)
    if envelope.keys() == _CONNECT:
        event = _typed(envelope["payload"], envelope["schema"])
    else:
        event = _cloud_event_data(envelope) if _CLOUD_EVENT.issubset(envelope) else _changed_row(envelope)
    if isinstance(event, dict) and is_envelope(tuple(event), reading):
        event = unwrapped(event, reading)
    if not isinstance(event, dict):
        return event
    if _CLOUD_EVENT.issubset(envelope):
        event = _with_attributes(event, envelope)
    for path in (
        *(path for _, path in reading.mapping if path),
        *(each.column for each in reading.where),
        *reading.keep,
    ):
        if path not in event and value_at(event, path) is None:
            in_row = path.removeprefix("payload.").removeprefix("after.")
            found = value_at(event, in_row) if in_row != path else None
            found = value_at(envelope, path) if found is None else found
            event = event if found is None else event | {path: found}
    return event


def with_headers(value: bytes | None, headers: Iterable[tuple[str, bytes | None]]) -> bytes | None:
    """Puts the value of a CloudEvent in Kafka's binary mode, whose attributes are headers, into an envelope."""
    attributes = {key[3:]: own.decode(errors="replace") for key, own in headers if own and key.startswith("ce_")}
    if not (_CLOUD_EVENT.issubset(attributes) and value and value.startswith(b"{")):
        return value
    return b'%s, "data": %s}' % (json.dumps(attributes)[:-1].encode(), value)


def _from_json(value: Any) -> Any:
    """Some producers write the event as a string of JSON."""
    with suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str | bytes) else value
    return str(value)


def _cloud_event_data(envelope: Object) -> Any:
    with suppress(ValueError, TypeError, KeyError):
        return _from_json(base64.b64decode(envelope["data_base64"]))
    return _from_json(envelope.get("data"))


def _with_attributes(event: Object, envelope: Object) -> Object:
    """Gives an event the time, the id and the type of its CloudEvent, where it has none of its own."""
    own = {name_key(key) for key, value in event.items() if value is not None}
    attributes = {}
    if envelope.get("time") and not own & ALL_TIME_NAMES:
        attributes["time"] = envelope["time"]
    if "id" in envelope and not own & _ID_NAMES:
        attributes["id"] = f"{envelope['source']}#{envelope['id']}"
    if not own & _OPERATION_NAMES:
        attributes["operation"] = str(envelope["type"]).rpartition(".")[2]
    return event | attributes


def _changed_row(change: Object) -> Any:
    """The row of a Debezium event, with its operation."""
    operation = change["op"]
    row = _from_json(change.get("before" if operation == "d" else "after"))
    if operation not in ("c", "r", "u", "d") or not isinstance(row, dict):
        return None if operation in ("d", "t", "m") else row
    for key, value in row.items():
        is_date = name_key(key) in ALL_TIME_NAMES and "date" in name_key(key)
        if is_date and type(value) is int and abs(value) < _MAX_DAYS:
            row = row | {key: _date(value * DAY)}
    return row | {"operation": operation} if operation in ("u", "d") else row


def _typed(value: Any, schema: Any) -> Any:
    """Converts the values that a Connect schema gives a logical type: dates, times and decimals."""
    kind = str(dig(schema, ("name",))).rpartition(".")[2]
    fields = dig(schema, ("fields",))
    if isinstance(value, dict) and isinstance(fields, list):
        schemas = {str(dig(own, ("field",))): own for own in fields}
        return {key: _typed(own, schemas.get(key)) for key, own in value.items()}
    with suppress(ValueError, TypeError, ArithmeticError):
        if kind in _TIME_UNITS and type(value) is int:
            return _date(value * DAY) if kind == "Date" else format_time(int(value * _TIME_UNITS[kind]))
        if kind in _CLOCK_UNITS and type(value) is int:
            return str(format_time(int(value * _CLOCK_UNITS[kind])))[len("1970-01-01T") : -1]
        if kind == "Decimal" and isinstance(value, str):
            unscaled = int.from_bytes(base64.b64decode(value), signed=True)
            return f"{Decimal(unscaled).scaleb(-int(dig(schema, ('parameters', 'scale')))):f}"
    return value


def _date(time: int) -> str:
    return str(format_time(time)).partition("T")[0]
