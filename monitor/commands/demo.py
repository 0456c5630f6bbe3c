"""Three simulated streams with planted changes, paced for watching."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from threading import Event
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch, joined
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.commands import running
from shiftwatch.monitor.offline.scenario import simulate
from shiftwatch.monitor.settings.options import MonitorSettings

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_SECONDS = 1200
# The streams begin with this much of a past, so that there is something to compare with at once.
_PAST_SECONDS = 60
_FIRST_CHANGE, _BETWEEN_CHANGES = 2, 40
# A hurried stream takes so many of its seconds in one of ours. Now and then, for a while, it is this much busier.
_HURRY, _RUSH_AT, _RUSH_EVERY, _RUSH_SECONDS, _RUSH = 300, _PAST_SECONDS + 10, 200, 20, 8


@dataclass(frozen=True)
class _Script:
    stream: str
    model: str
    rate: int
    delay: int
    start: str
    changes: tuple[str, ...]
    hurried: bool = False
    """Its clock runs fast, since volume is judged by the hour."""


_SCRIPTS = (
    _Script(
        *("reposts", "directed", 1000, 0, ""),
        (
            "target_share=0.1",
            "target_share=0",
            "source_share=0.15",
            "source_share=0,alpha=0.45,beta=0.35",
            "delta_in=0.5",
            "alpha=0.3,beta=0.5,delta_in=2",
        ),
    ),
    _Script(
        *("league", "bradley-terry", 40, 4, "home_advantage=0.5,draw=0.2"),
        ("team3=3", "home_advantage=-0.1", "reverse", "team10=2.5", "random,home_advantage=0.5"),
    ),
    _Script("mentions", "directed", 200, 0, "", (), hurried=True),
)


def run(settings: MonitorSettings) -> None:
    # The demo's changes are seconds apart, and each should be an incident of its own.
    running.run(Demo(), settings.model_copy(update={"incident_gap": 0.0}), settings.state, "")


class Demo:
    live, trouble = True, None

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        log.info("Simulating reposts, mentions and a league. Something happens every minute. Ctrl-C stops.")
        done, began = position.get("demo", 0.0), time.time()
        origin = began - max(done, _PAST_SECONDS)
        for lap in count(int(done // _SECONDS)):
            simulated = [simulate(s.model, s.rate * _SECONDS, s.start, _changes(s), 16, lap) for s in _SCRIPTS]
            while done < (lap + 1) * _SECONDS:
                now = min(time.time() - origin, (lap + 1) * _SECONDS)
                parts = []
                for script, events in zip(_SCRIPTS, simulated, strict=True):
                    start, end = (int((moment - lap * _SECONDS) * script.rate) for moment in (done, now))
                    seconds = np.arange(start, end) / script.rate
                    seconds = _hurried(seconds) if script.hurried else seconds
                    times = ((origin + lap * _SECONDS + seconds) * SECOND).astype(np.int64)
                    # A network cannot start again, so each lap has streams of its own.
                    name = pa.repeat(script.stream + (f" {lap + 1}" if lap else ""), end - start)
                    table = pa.table({**events.columns(start, end), "time": times, "stream": name})
                    parts.append(validate(arrow_chunk(table, "demo", start + 1, Reading()), Reading()))
                batch, done = joined(parts), now
                batch.position = {"demo": done}
                yield batch
                if stop.wait(_TICK_SECONDS):
                    return


def _changes(script: _Script) -> dict[int, str]:
    seconds = range(_PAST_SECONDS + _FIRST_CHANGE + script.delay, _SECONDS, _BETWEEN_CHANGES)
    return {
        second * script.rate: script.changes[k % len(script.changes)]
        for k, second in enumerate(seconds)
        if script.changes
    }


def _hurried(seconds: Floats) -> Floats:
    """The same edges a second are a rush where the clock slows down. It starts far enough back to stay in the past."""
    rushes, into = np.divmod(np.maximum(seconds - _RUSH_AT, 0), _RUSH_EVERY)
    slowed = (rushes * _RUSH_SECONDS + np.minimum(into, _RUSH_SECONDS)) * (1 - 1 / _RUSH)
    return np.asarray((seconds - slowed - _SECONDS) * _HURRY)
