"""Formats alerts for people, and escapes user-supplied text for terminals and spreadsheets."""

import re

from shiftwatch.connectors.wire.records import Alert
from shiftwatch.core.phrases import shortened

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escapes control characters, and characters that reorder or break a line."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def spreadsheet_cell(text: str) -> str:
    """Escapes `text` for a CSV cell. A leading apostrophe keeps a name from being run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def when(time: str | None, index: int) -> str:
    """Formats a time for people, or the event's index if the stream has no times."""
    if time is None:
        return f"event {index:,}"
    return time[:10] if time.endswith("T00:00:00Z") else f"{time[:10]} {time[11:19]} UTC"


def headline(alert: Alert) -> str:
    """Returns an alert as one line: its stream, time and summary."""
    return printable(f"{shortened(alert['stream'], 80)}, {when(alert['time'], alert['index'])}: {alert['summary']}")
