"""Describes what has been learnt about the streams' timestamps, for `inspect`, `/v1/status` and the log."""

from collections.abc import Iterator, Mapping
from typing import Any

from shiftwatch.connectors.wire.events import DEFAULT_STREAM
from shiftwatch.connectors.wire.printable import when
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.phrases import MAX_NAME_LENGTH, counted, duration, percent, shortened
from shiftwatch.core.stream.timing.findings import TimingFindings
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import DAY, HOUR, MINUTE, SECOND

MAX_STREAMS = 20
"""The most streams that are described. They are those with doubts, and then the largest."""
_MIN_STRAY_SHARE = 0.01
"""Strays are a doubt from this share of the events."""
_MIN_STRAYS = 10
"""The number of strays that a doubt also needs."""
_RESOLUTIONS = {
    0: "finer than a second",
    SECOND: "to the second",
    MINUTE: "to the minute",
    HOUR: "to the hour",
    DAY: "to the day",
}


def timing_report(watermarks: Mapping[str, Watermark]) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns an entry for each of a few streams that have timestamps, and the doubts about those streams."""
    found = [(name, own) for name, watermark in watermarks.items() if (own := TimingFindings.of(watermark)).events]
    found.sort(key=lambda pair: (not any(_doubts(pair[1])), -pair[1].events))
    shown = found[:MAX_STREAMS]
    doubts = [f"{_where(name)}{doubt}" for name, own in shown for doubt in _doubts(own)]
    return [_entry(name, own) for name, own in shown], doubts


def timing_words(entry: Mapping[str, Any]) -> str:
    """One entry of `timing_report` as a line of text."""
    step, lateness, strays = entry["resolution_seconds"], entry["lateness_seconds"], entry["strays"]
    order = "newest first" if entry["newest_first"] else f"up to {duration(lateness)} late" if lateness else "in order"
    resolution = _RESOLUTIONS.get(step * SECOND) or f"in steps of {duration(step)}"
    return f"{_where(entry['stream'])}{resolution}, {order}, {counted(strays, 'stray') if strays else 'no strays'}"


def _entry(name: str, own: TimingFindings) -> dict[str, Any]:
    replayed = own.replayed and dict(
        zip(("events", "from", "to"), (own.replayed[0], *map(format_time, own.replayed[1:])), strict=True)
    )
    return {
        "stream": name,
        "resolution_seconds": own.resolution // SECOND,
        "lateness_seconds": round(own.lateness / SECOND),
        "strays": _strays(own),
        "newest_first": own.newest_first,
        "replayed": replayed,
    }


def _strays(own: TimingFindings) -> int:
    """Input that runs newest first is all far from the watermark, although its timestamps are right."""
    return 0 if own.newest_first else own.ahead + own.behind


def _doubts(own: TimingFindings) -> Iterator[str]:
    if own.newest_first:
        yield "the input runs newest first"
        return
    if own.replayed:
        first, last = (when(format_time(time), 0) for time in own.replayed[1:])
        stretch = f"{own.replayed[0]:,} events in a row, from {first} to {last}"
        yield f"a stretch looks replayed: {stretch}, came after later ones"
    if (strays := _strays(own)) - (own.replayed or [0])[0] >= max(_MIN_STRAY_SHARE * own.events, _MIN_STRAYS):
        sides = f"{own.ahead:,} ahead of the rest and {own.behind:,} behind"
        yield f"{percent(strays / own.events)} of the timestamps are strays, {sides}; some clocks may be wrong"


def _where(stream: str) -> str:
    return "" if stream == DEFAULT_STREAM else f"in {shortened(stream, MAX_NAME_LENGTH)}, "
