"""Numbers as people say them."""

from shiftwatch.connectors.wire.printable import shortened
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import DAY, HOUR, YEAR

LONGEST_NAME = 60
_UNITS = (("year", YEAR), ("month", YEAR / 12), ("day", DAY), ("hour", HOUR), ("minute", 60))


def called(names: NameTable, node: int) -> str:
    return shortened(names[node], LONGEST_NAME)


def counted(count: float, noun: str) -> str:
    return f"{round(count):,} {noun}{'' if round(count) == 1 else 'es' if noun.endswith('ch') else 's'}"


def about(count: float) -> str:
    """To two figures."""
    return f"{round(float(f'{count:.2g}')):,}"


def duration(seconds: float) -> str:
    """In the largest unit that there are two of."""
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= 2 * length), ("second", 1))
    return counted(max(seconds / length, 1), unit)


def percent(share: float) -> str:
    if 0 < share < 0.0005:
        return "under 0.1%"
    return f"{share:.1%}" if 0 < share < 0.0095 or 0.995 <= share < 0.9995 else f"{share:.0%}"


def moved(old: float, new: float) -> str:
    if percent(old) == percent(new):
        return f"from {old:.1%} to {new:.1%}"
    return f"from {percent(old)} to {percent(new)}"
