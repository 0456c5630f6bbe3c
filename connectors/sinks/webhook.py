"""Posts records to a URL, following the Standard Webhooks specification."""

import base64
import binascii
import hmac
import time
from collections.abc import Sequence

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Entry, Link
from shiftwatch.connectors.wire.records import encode


class Webhook(HttpSink):
    """A sink that posts each record by itself, signed with HMAC-SHA256 if there is a secret."""

    kind = "webhook"

    def __init__(self, url: str, link: Link, secret: str | None) -> None:
        super().__init__(url, link)
        self._key = _key(secret) if secret else None

    def send(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            record = entry.record
            link = None if record["type"] == "segment" else self.link(record["id"])
            body = encode({**record, "link": link}) if link else entry.line
            headers = {"webhook-id": record["id"], "webhook-timestamp": str(int(time.time()))}
            if self._key:
                digest = hmac.digest(self._key, ".".join([*headers.values(), body]).encode(), "sha256")
                headers["webhook-signature"] = f"v1,{base64.b64encode(digest).decode()}"
            self.post(body, headers)


def _key(secret: str) -> bytes:
    try:
        return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    except (binascii.Error, ValueError):
        raise InputError("the webhook secret must be base64, with or without whsec_ in front") from None
