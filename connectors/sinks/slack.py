"""Sends alerts to Slack's incoming webhooks."""

import html
from collections.abc import Mapping, Sequence
from typing import ClassVar

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Denied, Entry, raised
from shiftwatch.connectors.wire.printable import headline, profile
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.core.phrases import shortened

_SECONDS_PER_MESSAGE = 1.0
"""The pause between messages. Slack's reference allows about one a second."""
_MAX_SECTION_CHARS = 3000
"""The limit on a section's length, from Slack's reference."""
_MAX_LISTED = 5
"""The most alerts, and the most links to accounts, in one message."""


class Slack(HttpSink):
    """A sink that posts one message per send. Several alerts become a digest of the latest ones."""

    kind, for_people, batch, pause = "Slack", True, 10_000, _SECONDS_PER_MESSAGE
    errors: ClassVar[Mapping[int, type[Exception]]] = {**HttpSink.errors, 403: Denied, 404: Denied}
    """Slack answers 403 or 404 for a webhook that is revoked or forbidden, or whose channel is gone."""

    def send(self, entries: Sequence[Entry]) -> None:
        new_alerts = raised(entries)
        heading = [f"{len(new_alerts)} incidents. The latest:"] if len(new_alerts) > 1 else []
        lines = heading + [_line(alert) for alert in new_alerts[-_MAX_LISTED:]]
        # Plain text is never parsed for mentions or markup. The fallback for notifications is, unless escaped.
        blocks = [{"type": "section", "text": {"type": "plain_text", "text": line, "emoji": False}} for line in lines]
        named = dict.fromkeys(driver["name"] for alert in new_alerts[-_MAX_LISTED:] for driver in alert["drivers"])
        links = [f"<{address}|{name}>" for name in named if (address := profile(name))][:_MAX_LISTED]
        links += [f"<{link}|Open in Shiftwatch>"] if (link := self.link(new_alerts[-1]["id"])) else []
        if links:
            blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": " · ".join(links)}})
        self.post(encode({"text": "\n".join(lines), "mrkdwn": False, "blocks": blocks, "unfurl_links": False}))


def _line(alert: Alert) -> str:
    return shortened(html.escape(headline(alert), quote=False), _MAX_SECTION_CHARS)
