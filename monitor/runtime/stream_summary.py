"""A stream's summary: the data that pages show of it, in the form that Kafka workers send to each other."""

import json
import time
from dataclasses import dataclass

import numpy as np

from shiftwatch.connectors.wire.records import Segment, encode
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.native.state import loaded, saved
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.league_copy import LeagueCopy
from shiftwatch.monitor.engine import chart_data
from shiftwatch.monitor.engine.outline import Outline
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.estimates import parameters
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.state.serialization import pack, unpack_migrated

SortKeys = tuple[int, bool, int, bool]
"""A stream's event count, whether it has had a change, the last change's time, and whether an alert awaits its end."""

_MAX_RATE_AGE_SECONDS = 30
"""A summary older than this shows a rate of 0, since a stream with new events would have been published again."""

_MAX_OPEN_CHARTS = 4
"""The open alerts whose current evidence a summary holds, so that it fits in a message. The others have figures."""


@dataclass(frozen=True)
class StreamSummary:
    """Everything needed to list a stream and draw its page, without the stream itself."""

    overview: View
    sort_keys: SortKeys
    segment: Segment | None
    picture: View
    league: LeagueCopy | None = None
    """It is only given to other workers, which cannot ask the stream."""

    @staticmethod
    def of(stream: Stream, segment: Segment | None, rate: float) -> "StreamSummary":
        """Summarises a stream, which must not change during the call."""
        shown = overview(stream.name, stream.outline, segment, rate)
        settled = stream.settled()
        drawn = chart_data.picture(settled.detectors, settled.intake.names)
        drawn |= {"spark": chart_data.spark(settled.detectors, settled.intake.names)}
        drawn |= {"open_alerts": _bounded(stream.open_alerts())}
        return StreamSummary(shown, sort_keys(stream.outline), segment, drawn)

    def packed(self) -> bytes:
        text = encode([self.overview, self.sort_keys, self.segment, self.picture]).encode()
        league = self.league and saved(LeagueCopy, self.league)
        return pack({"json": np.frombuffer(text, np.uint8), "league": league, "made": time.time()})

    @staticmethod
    def unpacked(data: bytes) -> "StreamSummary":
        state = unpack_migrated("summary", data)
        shown, keys, segment, picture = json.loads(state["json"].tobytes())
        shown["rate"] *= time.time() - state["made"] < _MAX_RATE_AGE_SECONDS
        league = state["league"] and loaded(LeagueCopy, state["league"])
        return StreamSummary(shown, tuple(keys), segment, picture, league)


def _bounded(open_alerts: dict[str, View]) -> dict[str, View]:
    for alert in list(open_alerts.values())[:-_MAX_OPEN_CHARTS]:
        alert.pop("evidence", None)
        alert.pop("members", None)
    return open_alerts


def sort_keys(outline: Outline) -> SortKeys:
    change = outline.last_change
    return outline.events, bool(change), change.time if change else NO_TIME, bool(outline.open_incidents)


def overview(name: str, outline: Outline, segment: Segment | None, rate: float) -> View:
    """Returns a stream's entry in GET /v1/streams."""
    change = outline.last_change
    found = segment["estimates"] if segment else {}
    return {
        "name": name,
        "model": outline.model,
        "events": outline.events,
        "rate": round(rate, 1),
        "changepoints": outline.changepoints,
        "evidence_ratio": segment["evidence_ratio"] if segment else 0.0,
        "dispersion": segment["dispersion"] if segment else {},
        "estimates": parameters(found),
        "leader": next(iter(found.get("strengths", ())), None),
        "last_change": change
        and {"id": change.id, "index": change.place, "time": format_time(change.time), "summary": change.summary},
    }
