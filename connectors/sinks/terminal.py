"""Prints to standard output."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse

from shiftwatch.connectors.sinks.sink import Entry, Link, Sink
from shiftwatch.connectors.wire.events import DEFAULT_STREAM
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import SEGMENT_START, Alert, is_warning, parse_head
from shiftwatch.core.event_kind import kind_of


class Terminal(Sink):
    """A sink that prints alerts for people or, with `as_json`, every record as JSON."""

    kind = "stdout"
    label = "stdout"

    def __init__(self, as_json: bool, link: Link) -> None:
        self.as_json, self.link = as_json, link
        self._last_text = ""

    def send(self, entries: Sequence[Entry]) -> None:
        lines = (entry.line for entry in entries)
        sys.stdout.write("".join(f"{text}\n" for text in (lines if self.as_json else self._alert_texts(lines))))
        sys.stdout.flush()

    def _alert_texts(self, lines: Iterable[str]) -> Iterator[str]:
        """Yields each alert's text unless it repeats the last. Two revisions may differ only in fields not shown."""
        records = map(parse_head, filterfalse(SEGMENT_START.match, lines))
        for text in (self._text(record) for record in records if record["type"] != "segment"):
            if text != self._last_text:
                yield text
            self._last_text = text

    def _text(self, alert: Alert) -> str:
        stream = "" if alert["stream"] == DEFAULT_STREAM else f" in {alert['stream']}"
        moment = when(alert["time"], alert["index"])
        if alert["type"] == "revision":
            word = "Withdrawn" if alert["withdrawn"] else "Ended" if alert.get("ended") else "Revised"
            return printable(f"  {word}{stream}, {moment}: {alert['summary']}")
        delay = alert["detected_index"] - alert["index"]
        kind = kind_of(alert["model"])
        events = kind.singular.split()[-1] if delay == 1 else kind.plural
        raised = f"raised {when(alert['detected_time'], alert['detected_index'])}, {delay:,} {events} later"
        notes = [raised, *["same incident"] * (not alert["opens_incident"]), *["warning"] * is_warning(alert)]
        heading = f"Change{stream} at {moment} ({'; '.join(notes)})"
        return "\n  ".join(map(printable, filter(None, [heading, alert["summary"], self.link(alert["id"])])))
