"""What can be shown of a stream without holding it, in the form in which workers pass it to each other."""

import json
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from shiftwatch.connectors.wire.records import Segment, encode
from shiftwatch.connectors.wire.times import NO_TIME, format_time
from shiftwatch.core.results import ModelName
from shiftwatch.monitor.state.packing import pack, unpack
from shiftwatch.monitor.streams import pictures
from shiftwatch.monitor.streams.forecaster import Forecaster
from shiftwatch.monitor.streams.stream import Stream
from shiftwatch.monitor.streams.told import Told
from shiftwatch.monitor.wording.estimates import parameters

View = dict[str, Any]
Standing = tuple[int, bool, int, bool]
"""What streams are put in order by: their events, whether and when they last changed, and whether something is open."""

# A stream that has not been posted for this long has had no events.
_IDLE_SECONDS = 30


@dataclass(frozen=True)
class Portrait:
    overview: View
    standing: Standing
    segment: Segment | None
    picture: View
    forecaster: Forecaster | None

    @staticmethod
    def of(stream: Stream, segment: Segment | None, rate: float) -> "Portrait":
        """While the stream stands still."""
        shown = overview(stream.name, stream.model, stream.events, segment, rate, stream.publisher.told)
        drawn = pictures.picture(stream.watchers, stream.intake.names) | {
            "spark": pictures.spark(stream.watchers, stream.intake.names)
        }
        return Portrait(shown, standing(stream), segment, drawn, stream.forecaster())

    def packed(self) -> bytes:
        text = encode([self.overview, self.standing, self.segment, self.picture]).encode()
        forecaster = self.forecaster and self.forecaster.save()
        return pack({"json": np.frombuffer(text, np.uint8), "forecaster": forecaster, "made": time.time()})

    @staticmethod
    def unpacked(data: bytes) -> "Portrait":
        state = unpack(data)
        shown, place, segment, picture = json.loads(state["json"].tobytes())
        shown["rate"] *= time.time() - state["made"] < _IDLE_SECONDS
        return Portrait(
            shown, tuple(place), segment, picture, state["forecaster"] and Forecaster.load(state["forecaster"])
        )


def standing(stream: Stream) -> Standing:
    told = stream.publisher.told
    change = told.last_change
    return (
        stream.events,
        bool(change),
        change.time if change else NO_TIME,
        any(claim.passing for claim in list(told.claims)),
    )


def overview(name: str, model: ModelName, events: int, segment: Segment | None, rate: float, told: Told) -> View:
    change, found = told.last_change, segment["estimates"] if segment else {}
    return {
        "name": name,
        "model": model,
        "events": events,
        "rate": round(rate, 1),
        "changepoints": told.changepoints,
        "evidence_ratio": segment["evidence_ratio"] if segment else 0.0,
        "dispersion": segment["dispersion"] if segment else {},
        "estimates": parameters(found),
        "leader": next(iter(found.get("strengths", ())), None),
        "last_change": change
        and {
            "id": told.claims[-1].id,
            "index": change.index,
            "time": format_time(change.time),
            "summary": told.last_summary,
        },
    }
