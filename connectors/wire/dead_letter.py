"""Builds the dead letter that is published for a rejected record."""

import base64
from contextlib import suppress

from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.records import SCHEMA_VERSION, DeadLetter, encode, identifier

_MAX_DATA_BYTES = 2**17
"""A dead letter keeps at most this much of the rejected record, and is marked as truncated beyond it."""


def dead_letter(reject: Reject) -> DeadLetter:
    data = reject.data[:_MAX_DATA_BYTES]
    letter = DeadLetter(
        schema=SCHEMA_VERSION,
        type="reject",
        id=identifier(reject.position, reject.message, data.hex()),
        position=reject.position,
        reason=reject.reason,
        message=reject.message,
        truncated=len(data) < len(reject.data) or reject.reason == "too_large",
    )
    with suppress(UnicodeDecodeError):
        # JSON takes six bytes for a control character.
        if len(encode(data.decode())) <= 3 * _MAX_DATA_BYTES:
            letter["data"] = data.decode()
            return letter
    letter["data_base64"] = base64.b64encode(data).decode()
    return letter
