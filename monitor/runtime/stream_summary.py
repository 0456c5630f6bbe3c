"""What can be shown of a stream without holding it, in the form in which workers pass it to each other."""

import json
import time
from dataclasses import dataclass

import numpy as np

from shiftwatch.connectors.wire.records import Segment, encode
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.alerts.alert_log import AlertLog
from shiftwatch.monitor.alerts.estimates import parameters
from shiftwatch.monitor.engine import chart_data
from shiftwatch.monitor.engine.chart_data import View
from shiftwatch.monitor.engine.forecaster import Forecaster
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.state.serialization import pack, unpack

Standing = tuple[int, bool, int, bool]
"""What streams are put in order by: their events, whether and when they last changed, and whether something is open."""

# A stream that has not been posted for this long has had no events.
_IDLE_SECONDS = 30


@dataclass(frozen=True)
class StreamSummary:
    overview: View
    standing: Standing
    segment: Segment | None
    picture: View
    forecaster: Forecaster | None

    @staticmethod
    def of(stream: Stream, segment: Segment | None, rate: float) -> "StreamSummary":
        """While the stream stands still."""
        shown = overview(stream.name, stream.model, stream.events, segment, rate, stream.record_builder.alert_log)
        drawn = chart_data.picture(stream.detectors, stream.intake.names) | {
            "spark": chart_data.spark(stream.detectors, stream.intake.names)
        }
        return StreamSummary(shown, standing(stream), segment, drawn, stream.forecaster())

    def packed(self) -> bytes:
        text = encode([self.overview, self.standing, self.segment, self.picture]).encode()
        forecaster = self.forecaster and self.forecaster.save()
        return pack({"json": np.frombuffer(text, np.uint8), "forecaster": forecaster, "made": time.time()})

    @staticmethod
    def unpacked(data: bytes) -> "StreamSummary":
        state = unpack(data)
        shown, place, segment, picture = json.loads(state["json"].tobytes())
        shown["rate"] *= time.time() - state["made"] < _IDLE_SECONDS
        return StreamSummary(
            shown, tuple(place), segment, picture, state["forecaster"] and Forecaster.load(state["forecaster"])
        )


def standing(stream: Stream) -> Standing:
    alert_log = stream.record_builder.alert_log
    change = alert_log.last_change
    return (
        stream.events,
        bool(change),
        change.time if change else NO_TIME,
        any(published.passing for published in list(alert_log.alerts)),
    )


def overview(
    name: str, model: ModelName, events: int, segment: Segment | None, rate: float, alert_log: AlertLog
) -> View:
    change, found = alert_log.last_change, segment["estimates"] if segment else {}
    return {
        "name": name,
        "model": model,
        "events": events,
        "rate": round(rate, 1),
        "changepoints": alert_log.changepoints,
        "evidence_ratio": segment["evidence_ratio"] if segment else 0.0,
        "dispersion": segment["dispersion"] if segment else {},
        "estimates": parameters(found),
        "leader": next(iter(found.get("strengths", ())), None),
        "last_change": change
        and {
            "id": alert_log.alerts[-1].id,
            "index": change.index,
            "time": format_time(change.time),
            "summary": alert_log.last_summary,
        },
    }
