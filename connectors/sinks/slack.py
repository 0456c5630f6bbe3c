"""Slack's incoming webhooks."""

from collections.abc import Sequence

from shiftwatch.connectors.sinks.http import HttpSink
from shiftwatch.connectors.sinks.sink import Entry, raised
from shiftwatch.connectors.wire.printable import headline, profile
from shiftwatch.connectors.wire.records import Alert, encode
from shiftwatch.core.detectors.phrases import shortened

# Slack's reference: about one message a second, and 3,000 characters in a section.
_SECONDS_PER_MESSAGE, _LONGEST_SECTION = 1.0, 3000
_MOST_LISTED = 5


class Slack(HttpSink):
    kind, for_people, batch, pause = "Slack", True, 10_000, _SECONDS_PER_MESSAGE

    def send(self, entries: Sequence[Entry]) -> None:
        if not (news := raised(entries)):
            return
        heading = [f"{len(news)} incidents. The latest:"] if len(news) > 1 else []
        lines = heading + [_line(alert) for alert in news[-_MOST_LISTED:]]
        # Plain text is never parsed for mentions or markup. The fallback for notifications is, unless escaped.
        blocks = [{"type": "section", "text": {"type": "plain_text", "text": line, "emoji": False}} for line in lines]
        named = dict.fromkeys(driver["name"] for alert in news[-_MOST_LISTED:] for driver in alert["drivers"])
        links = [f"<{address}|{name}>" for name in named if (address := profile(name))][:_MOST_LISTED]
        links += [f"<{link}|Open in Shiftwatch>"] if (link := self.link(news[-1]["id"])) else []
        if links:
            blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": " · ".join(links)}})
        self.post(encode({"text": "\n".join(lines), "mrkdwn": False, "blocks": blocks, "unfurl_links": False}))


def _line(alert: Alert) -> str:
    return shortened(headline(alert).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;"), _LONGEST_SECTION)
