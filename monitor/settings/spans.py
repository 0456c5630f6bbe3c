"""A stretch of a stream as users write it: a count of events, or a span of event time such as 30d."""

import re

_SECONDS = {"h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_SPAN = re.compile(rf"(\d{{1,9}}(?:\.\d+)?) ?([{''.join(_SECONDS)}])")
_MOST_EVENTS = 10**15


def checked(value: object, fewest: int) -> int | str:
    text = str(value).strip().lower().replace(",", "")
    if seconds(text):
        return text
    try:
        if (events := float(text)).is_integer() and fewest <= events <= _MOST_EVENTS:
            return int(events)
    except ValueError:
        pass
    raise ValueError(f"expected a count of events from {fewest} to 1e15, or a span such as 12h, 30d, 2w or 1y")


def checked_span(value: object) -> str:
    if not seconds(text := str(value).strip().lower()):
        raise ValueError("expected a span of event time such as 12h, 30d, 2w or 1y")
    return text


def events(value: int | str | None) -> int | None:
    return value if isinstance(value, int) else None


def seconds(value: int | str | None) -> float | None:
    span = _SPAN.fullmatch(value) if isinstance(value, str) else None
    return float(span[1]) * _SECONDS[span[2]] if span else None
