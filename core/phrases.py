"""Formats names, counts, durations and shares for the summaries of alerts."""

from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, YEAR_SECONDS

MAX_NAME_LENGTH = 60
"""The most characters of a name that a summary shows."""
_UNITS = (
    ("year", YEAR_SECONDS),
    ("month", YEAR_SECONDS / 12),
    ("day", DAY_SECONDS),
    ("hour", HOUR_SECONDS),
    ("minute", 60),
)


def display_name(names: NameTable, node: int) -> str:
    """The name of an account or team, shortened for a summary."""
    return shortened(names[node], MAX_NAME_LENGTH)


def counted(count: float, noun: str) -> str:
    """A count with its noun, as in "1 edge" or "1,200 matches"."""
    return f"{round(count):,} {noun}{'' if round(count) == 1 else 'es' if noun.endswith('ch') else 's'}"


def about(count: float) -> str:
    """A count rounded to two significant figures."""
    return f"{round(float(f'{count:.2g}')):,}"


def duration(seconds: float) -> str:
    """A duration in the largest unit of which it has at least two, as in "36 hours"."""
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= 2 * length), ("second", 1))
    return counted(max(seconds / length, 1), unit)


def edges_over(edges: int, seconds: float | None) -> str:
    """The length of a stretch of a stream, as in "1,200 edges over 3 hours"."""
    return counted(edges, "edge") + (f" over {duration(seconds)}" if seconds else "")


def percent(share: float) -> str:
    """A share as a percentage, with a decimal only near 0% and 100%."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    return f"{share:.1%}" if 0 < share < 0.0095 or 0.995 <= share < 0.9995 else f"{share:.0%}"


def from_to(old: float, new: float) -> str:
    """A change of share, as in "from 3% to 12%". It adds a decimal if the two would read the same."""
    if percent(old) == percent(new):
        return f"from {old:.1%} to {new:.1%}"
    return f"from {percent(old)} to {percent(new)}"


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
