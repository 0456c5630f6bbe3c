"""Sends alerts to Slack's incoming webhooks."""

import html
from collections.abc import Mapping, Sequence
from typing import ClassVar

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Denied, Entry, Link, raised
from shiftwatch.connectors.wire.links import LinksOf
from shiftwatch.connectors.wire.printable import headline, printable
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.core.phrases import shortened

_SECONDS_PER_MESSAGE = 1.0
"""The pause between messages. Slack's reference allows about one a second."""
_MAX_SECTION_CHARS = 3000
"""The limit on a section's length, from Slack's reference."""
_MAX_LINK_CHARS = 400
"""A longer link is left out, so that all fit in one section."""
_MAX_LISTED = 5
"""The most alerts, and the most links to accounts, in one message."""


class Slack(HttpSink):
    """A sink that posts one message per send. Several alerts become a digest of the latest ones."""

    kind, for_people, batch, pause = "Slack", True, 10_000, _SECONDS_PER_MESSAGE
    errors: ClassVar[Mapping[int, type[Exception]]] = {**HttpSink.errors, 403: Denied, 404: Denied}
    """Slack answers 403 or 404 for a webhook that is revoked or forbidden, or whose channel is gone."""

    def __init__(self, url: str, link: Link, links_of: LinksOf) -> None:
        super().__init__(url, link)
        self._links_of = links_of

    def send(self, entries: Sequence[Entry]) -> None:
        new_alerts = raised(entries)
        latest = new_alerts[-1]
        incidents = len({alert["incident"] for alert in new_alerts})
        heading = [f"{incidents} incidents. The latest:"] if incidents > 1 else []
        lines = heading + [_line(alert) for alert in new_alerts[-_MAX_LISTED:]]
        # Plain text is never parsed for mentions or markup. The fallback for notifications is, unless escaped.
        blocks = [{"type": "section", "text": {"type": "plain_text", "text": line, "emoji": False}} for line in lines]
        named = {
            address: driver["name"]
            for alert in new_alerts[-_MAX_LISTED:]
            for driver in alert["drivers"]
            if (address := self._links_of(alert["stream"]).of_name(driver["name"]))
        }
        links = [_link(address, name) for address, name in named.items()][:_MAX_LISTED]
        examples = latest["evidence"]["examples"] if "evidence" in latest else []
        of_event = self._links_of(latest["stream"]).of_event
        addresses = filter(None, (of_event(example, latest["stream"]) for example in examples))
        links += [_link(address, "An example") for address in addresses][:1]
        links = [own for own in links if len(own) <= _MAX_LINK_CHARS]
        links += [f"<{link}|Open in Shiftwatch>"] if (link := self.link(latest["id"])) else []
        if links:
            blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": " · ".join(links), "verbatim": True}})
        self.post(encode({"text": "\n".join(lines), "mrkdwn": False, "blocks": blocks, "unfurl_links": False}))


def _link(address: str, text: str) -> str:
    label = html.escape(shortened(printable(text), 80), quote=False).replace("|", "¦")
    return f"<{html.escape(address, quote=False)}|{label}>"


def _line(alert: Alert) -> str:
    return shortened(html.escape(headline(alert), quote=False), _MAX_SECTION_CHARS)
