"""Posts records to a URL, following the Standard Webhooks specification."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import standardwebhooks

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Entry, Link
from shiftwatch.connectors.wire.records import encode

_SECRET = re.compile(r"(whsec_)?[A-Za-z0-9+/]+={0,2}")
"""The library skips any other character, and so would sign with a key that the receiver may not have."""


class Webhook(HttpSink):
    """A sink that posts each record by itself, signed if there is a secret."""

    kind = "webhook"

    def __init__(self, url: str, link: Link, secret: str | None) -> None:
        super().__init__(url, link)
        self._signer = None if secret is None else _signer(secret)

    def send(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            record = entry.record
            link = None if record["type"] == "segment" else self.link(record["id"])
            body = encode({**record, "link": link}) if link else entry.line
            now = datetime.now(UTC)
            headers = {"webhook-id": record["id"], "webhook-timestamp": str(int(now.timestamp()))}
            if self._signer:
                headers["webhook-signature"] = self._signer.sign(record["id"], now, body)
            self.post(body, headers)


def _signer(secret: str) -> standardwebhooks.Webhook:
    if _SECRET.fullmatch(secret):
        with suppress(ValueError):
            return standardwebhooks.Webhook(secret)
    raise InputError("the webhook secret must be base64 and not empty, with or without whsec_ in front")
