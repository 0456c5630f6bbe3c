"""Sends alerts to PagerDuty's Events API, version 2."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.sink import Entry, Link, alerts
from shiftwatch.connectors.wire.printable import headline
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.core.phrases import shortened

_HOST = "events.pagerduty.com"
_MAX_SUMMARY_CHARS = 1024
"""The limit on a summary's length, from PagerDuty's reference."""
_MAX_LISTED = 30
"""The most alerts of incidents that are over which one event lists."""
_DETAIL_FIELDS = (
    *("id", "stream", "model", "index", "time", "detected_time", "signals", "drivers"),
    *("kind", "severity", "size", "rarity"),
)
"""The alert's fields that are sent. A PagerDuty event may hold 512 kB, so estimates for every team are left out."""


class PagerDuty(Pager):
    """A sink that triggers and resolves PagerDuty incidents.

    The address is pagerduty://KEY, pagerduty://KEY@HOST for another region, or pagerduty+http://KEY@HOST for a relay.
    """

    kind = "PagerDuty"

    def __init__(self, url: str, link: Link) -> None:
        address = urlsplit(url)
        self._key, _, host = address.netloc.partition("@")
        if not self._key:
            raise InputError("expected the routing key in the sink, as in pagerduty://KEY")
        scheme = address.scheme.partition("+")[2] or "https"
        if scheme == "http" and (host or _HOST).lower().partition(":")[0].endswith(".pagerduty.com"):
            raise InputError("pagerduty+http:// would send the key unencrypted; name a relay, or use pagerduty://KEY")
        super().__init__(f"{scheme}://{host or _HOST}{address.path.rstrip('/') or '/v2/enqueue'}", link)

    def send(self, entries: Sequence[Entry]) -> None:
        alert, *over = alerts(entries)
        details = {key: value for key, value in alert.items() if key in _DETAIL_FIELDS}
        if over:
            listed = [shortened(headline(other), _MAX_SUMMARY_CHARS) for other in over[-_MAX_LISTED:]]
            details["already_over"] = {"incidents": len({other["incident"] for other in over}), "latest": listed}
        payload = {
            "summary": shortened(headline(alert), _MAX_SUMMARY_CHARS),
            "source": "shiftwatch",
            "severity": "warning",
            "custom_details": details,
        } | ({"class": alert["kind"]} if "kind" in alert else {})
        links = [{"href": link, "text": "Open in Shiftwatch"}] if (link := self.link(alert["id"])) else []
        event = {"routing_key": self._key, "event_action": "trigger", "dedup_key": alert["incident"]}
        self.post(encode({**event, "payload": payload, "links": links}))

    def acknowledge(self, incident: str, sent: Sequence[Alert]) -> None:
        self.post(encode({"routing_key": self._key, "event_action": "acknowledge", "dedup_key": incident}))

    def resolve(self, ending: Alert, sent: Sequence[Alert]) -> None:
        self.post(encode({"routing_key": self._key, "event_action": "resolve", "dedup_key": ending["incident"]}))
