"""A length of a stream as users give it: a count of events, or a span of event time such as 30d."""

import re
from contextlib import suppress
from dataclasses import dataclass

from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, WEEK_SECONDS, YEAR_SECONDS

_UNIT_SECONDS = {"h": HOUR_SECONDS, "d": DAY_SECONDS, "w": WEEK_SECONDS, "y": YEAR_SECONDS}
_TIME_SPAN_PATTERN = re.compile(rf"(\d{{1,9}}(?:\.\d+)?) ?([{''.join(_UNIT_SECONDS)}])")
MAX_EVENTS = 10**15
"""The largest count of events in any setting. A float holds it exactly."""


@dataclass(frozen=True)
class Span:
    """A length in events or in seconds of event time. With neither, the user has not given one."""

    events: int | None = None
    seconds: float | None = None

    @staticmethod
    def of(setting: int | str | None) -> "Span":
        """Parses a setting that has already passed `checked_span` or `checked_time_span`."""
        if not isinstance(setting, str):
            return Span(setting)
        found = _TIME_SPAN_PATTERN.fullmatch(setting)
        return Span(seconds=float(found[1]) * _UNIT_SECONDS[found[2]] if found else None)


def checked_span(value: object, fewest: int) -> int | str:
    """Validates a setting as a count of at least `fewest` events, or a span of time. Raises ValueError if not."""
    text = str(value).strip().lower().replace(",", "")
    if Span.of(text).seconds:
        return text
    with suppress(ValueError):
        if (events := float(text)).is_integer() and fewest <= events <= MAX_EVENTS:
            return int(events)
    raise ValueError(f"expected a count of events from {fewest} to 1e15, or a span such as 12h, 30d, 2w or 1y")


def checked_time_span(value: object) -> str:
    """Validates a setting as a span of time. Raises ValueError if it is not one."""
    if not Span.of(text := str(value).strip().lower()).seconds:
        raise ValueError("expected a span of event time such as 12h, 30d, 2w or 1y")
    return text
