"""Parses times as people write them into microseconds since 1970, and formats them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from shiftwatch.core.units import DAY_SECONDS, NO_TIME, SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = EPOCH.replace(tzinfo=None)
_MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime.min.replace(tzinfo=UTC) - EPOCH) // _MICROSECOND
"""The earliest time that `datetime` can hold, in microseconds since 1970."""
LATEST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // _MICROSECOND
"""The latest time that `datetime` can hold, in microseconds since 1970."""
UNIT_LIMITS = (10**11, 10**14, 10**17)
"""A Unix time below these limits is in seconds, milliseconds or microseconds in turn.

A larger one is in nanoseconds.
"""

_SERIAL_OF_EPOCH = 25_569
"""1 January 1970 as a spreadsheet's serial date, in days."""
COMPACT_DATE = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])(\.0*)?")
"""Matches YYYYMMDD, from 1800 to 2199."""
DAY_AND_MONTH = re.compile(r"(\d\d?)[/.-] ?(\d\d?)[/.-] ?(\d{4}|\d\d)(?!\d)")
"""Matches a date such as 01/02/2024, whose day and month may be in either order."""
_NUMBER = re.compile(r"-?\d{1,20}(\.\d*)?|\d\.\d{9,}[eE]\+?\d\d?", re.ASCII)
"""Matches a Unix time. Scientific notation needs enough digits: a spreadsheet's 1.34E+09 has lost the time."""
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)")
_CLOCK = re.compile(
    r"[ T,]+(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([AP]M?)? ?(?:GMT|UTC)?(Z|[+-]\d\d(?::?\d\d)?)?$", re.IGNORECASE
)
_WORDED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %b %d %Y", "%A %B %d %Y", "%a %d %b %Y")
"""The formats of dates that give the month as a word."""
_WRAPPING = re.compile(r"^<\[|(,.*)?\]>$| \([\w ]+\)$")
"""Matches Gephi's interval brackets, and the comment that ends an e-mail's date."""
_YEAR_LAST = re.compile(r"^(\w{3} \w{3} +\d\d?) (\d\d:\d\d:\d\d)( \S+|) (\d{4})$")
"""Matches the format of Twitter and Unix's `date`, which put the year after the time of day."""
_ZONE = re.compile(r"(?<=[\dMmZ]) ?\[?((?<![A-Za-z])[A-Z]{2,4}|[A-Z][a-zA-Z]+(?:/[A-Za-z_-]+){1,2})\]?$")
_OFFSET_HOURS = {
    **{"UTC": 0, "GMT": 0, "UT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10, "BRT": -3},
    **{"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "SAST": 2},
}
"""Each zone abbreviation's offset from UTC. The American ones are as e-mail defines them."""
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}


def parse_time(text: str, day_first: bool | None = None, compact_dates: bool = True, zone: str | None = None) -> int:
    """Returns `text` as microseconds since 1970, or raises a ValueError that says what was expected.

    A time that names no zone is in `zone`, or in UTC.
    """
    text = text.strip()
    if compact_dates and COMPACT_DATE.fullmatch(text):
        text = text[:8]
    elif _NUMBER.fullmatch(text):
        number = Decimal(text)
        return _in_range(int(number * SECOND / 1000 ** sum(abs(number) >= limit for limit in UNIT_LIMITS)))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _parse_with_zone(text, day_first, zone)
    return _in_range(
        (moment.replace(tzinfo=moment.tzinfo or (ZoneInfo(zone) if zone else UTC)) - EPOCH) // _MICROSECOND
    )


def from_local(time: int, zone: str | None) -> int:
    """Converts a time that was read as UTC, but is local to `zone`."""
    return (
        ((_NAIVE_EPOCH + time * _MICROSECOND).replace(tzinfo=ZoneInfo(zone)) - EPOCH) // _MICROSECOND if zone else time
    )


def serial_date(text: str, zone: str | None = None) -> int | None:
    """Parses a spreadsheet's five-digit count of days (1927 to 2173), or returns None.

    Five digits have this meaning only in a column of dates.
    """
    if not re.fullmatch(r"\s*\d{5}(\.\d{0,20})?\s*", text, re.ASCII):
        return None
    return from_local(round((float(text) - _SERIAL_OF_EPOCH) * DAY_SECONDS) * SECOND, zone)


def format_time(time: int) -> str | None:
    return None if time == NO_TIME else f"{(_NAIVE_EPOCH + timedelta(0, 0, time)).isoformat()}Z"


def _in_range(time: int) -> int:
    if not EARLIEST <= time <= LATEST:
        raise ValueError("expected a time before the year 10000")
    return time


def _parse_with_zone(text: str, day_first: bool | None, local: str | None) -> datetime:
    """Parses a time that is not ISO 8601. A zone's abbreviation is that of the `local` zone, if that has it then."""
    text = _YEAR_LAST.sub(r"\1 \4 \2\3", _WRAPPING.sub("", text[:100]))
    if not (found := _ZONE.search(text)) or found[1].upper() in ("AM", "PM"):
        return _parse_date_and_clock(text, day_first)
    name = found[1]
    text = text[: found.start()]
    moment = _parse_date_and_clock(text, day_first)
    zone: tzinfo
    if local and moment.replace(tzinfo=ZoneInfo(local)).tzname() == name:
        zone = ZoneInfo(local)
    elif name.upper() in _OFFSET_HOURS:
        zone = timezone(timedelta(hours=_OFFSET_HOURS[name.upper()]))
    elif "/" not in name and name not in _REGIONS:
        raise ValueError(
            f"the zone {name} is unknown or has several meanings; give --timezone, or an offset such as +05:30"
        )
    else:
        try:
            zone = ZoneInfo(_REGIONS.get(name, name))
        except (KeyError, OSError):
            raise ValueError(f"there is no zone {name}") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)


def _parse_date_and_clock(text: str, day_first: bool | None) -> datetime:
    """Parses a date in digits or words, with an optional time of day and numeric offset."""
    clock = "00:00"
    if found := _CLOCK.search(text):
        hour, rest, am_pm, zone = found.groups("")
        if am_pm and int(hour) > 12 and not (int(hour) < 24 and am_pm[0] in "Pp"):
            raise ValueError(f"there is no hour {hour} {am_pm}")
        hours = int(hour) % 12 + 12 * (am_pm[0] in "Pp") if am_pm else int(hour)
        text = text[: found.start()]
        clock = f"{hours:02}{rest}{zone.upper()}"
    patterns: tuple[str, ...] = _WORDED
    if _YEAR_FIRST.fullmatch(text):
        patterns = ("%Y %m %d",)
    elif found := DAY_AND_MONTH.fullmatch(text):
        first = int(found[1])
        second = int(found[2])
        if day_first is None and first != second and max(first, second) <= 12:
            raise ValueError("it could be day-first or month-first; say which with --date-order")
        order = "%d %m" if (first > 12 if day_first is None else day_first) else "%m %d"
        patterns = (f"{order} %Y" if len(found[3]) == 4 else f"{order} %y",)
    for pattern in patterns:
        with suppress(ValueError):
            day = datetime.strptime(re.sub(r"[/.,\s-]+", " ", text), pattern)
            return datetime.fromisoformat(f"{day.date()}T{clock}")
    raise ValueError("expected a date such as 2024-03-31, an ISO 8601 time or a Unix time")
