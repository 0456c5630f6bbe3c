"""The base class of sinks that post JSON over HTTP."""

from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import ClassVar
from urllib.parse import urlsplit

from shiftwatch.connectors.sinks.sink import Disputed, Gone, Link, Refused, Retry, Sink

_TIMEOUT_SECONDS = 30
"""The wait for a reply. Standard Webhooks allows a receiver 15 to 30 seconds."""
_MAX_RETRY_AFTER_SECONDS = 3600.0
"""The longest wait that a receiver can ask for with a Retry-After header."""


class HttpSink(Sink):
    """A sink that posts JSON to one URL."""

    batch = 1
    errors: ClassVar[Mapping[int, type[Exception]]] = {400: Disputed, 410: Gone, 413: Refused, 422: Disputed}
    """The statuses that have a meaning of their own. Any other failure is retried."""

    def __init__(self, url: str, link: Link) -> None:
        # Importing it takes a tenth of a short run, and the notifier needs this class even without such a sink.
        import httpx

        self.url, self.link = url, link
        self.label = f"{self.kind} {urlsplit(url).netloc.rpartition('@')[2]}"
        self._client = httpx.Client(timeout=_TIMEOUT_SECONDS)

    def post(self, body: str, headers: Mapping[str, str] | None = None) -> None:
        """Posts `body`. On failure raises `Retry`, `Disputed`, `Refused` or `Gone`, according to the status."""
        import httpx

        headers = {"content-type": "application/json", **(headers or {})}
        try:
            # The reply's body is left unread: it may be endless, or echo a secret.
            with self._client.stream("POST", self.url, content=body, headers=headers) as reply:
                status, after = reply.status_code, reply.headers.get("retry-after", "")
        except httpx.HTTPError as error:
            raise Retry(f"it is unreachable ({type(error).__name__})") from None
        message = f"it answered {status} {httpx.codes.get_reason_phrase(status)}"
        if fault := self.errors.get(status):
            raise fault(message)
        if not httpx.codes.is_success(status):
            raise Retry(message, min(_seconds_asked(after), _MAX_RETRY_AFTER_SECONDS))

    def close(self) -> None:
        self._client.close()


def _seconds_asked(retry_after: str) -> float:
    """The wait that a Retry-After header asks for, as seconds or as a date. It is 0 if the header is neither."""
    if retry_after.isdecimal():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
    except (ValueError, OverflowError):
        return 0.0
    return max((date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0.0)
