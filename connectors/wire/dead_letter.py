"""Builds the dead letter that is published for a rejected record."""

import base64
from contextlib import suppress

from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.records import SCHEMA_VERSION, DeadLetter, encode, identifier
from shiftwatch.connectors.wire.rejects import MAX_LETTER_BYTES


def dead_letter(reject: Reject) -> DeadLetter:
    data = reject.data[:MAX_LETTER_BYTES]
    letter = DeadLetter(
        schema=SCHEMA_VERSION,
        type="reject",
        id=identifier(reject.position, reject.message, data.hex()),
        position=reject.position,
        reason=reject.reason,
        message=reject.message,
        truncated=reject.truncated or len(data) < len(reject.data) or reject.reason == "too_large",
    )
    with suppress(UnicodeDecodeError):
        # JSON takes six bytes for a control character.
        if len(encode(data.decode())) <= 3 * MAX_LETTER_BYTES:
            letter["data"] = data.decode()
            return letter
    letter["data_base64"] = base64.b64encode(data).decode()
    return letter
