"""The command demo: monitors three simulated streams with planted changes, paced in real time."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count, cycle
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
"""Time between batches."""
_LAP_SECONDS = 1200
"""The length of one simulation. The demo then starts another, with new streams."""
_PAST_SECONDS = 60
"""The history that the streams start with, so that the detectors have a baseline at once."""
_FIRST_CHANGE_SECONDS = 2
"""Time from the end of that history to the first planted change."""
_CHANGE_INTERVAL_SECONDS = 40
"""Time between a stream's planted changes."""
_SPEEDUP = 300
"""Seconds of event time that an accelerated stream covers in one real second."""
_FIRST_SURGE_SECONDS = _PAST_SECONDS + 10
"""Time from the start of a lap to an accelerated stream's first surge."""
_SURGE_INTERVAL_SECONDS = 200
"""Real time between the starts of surges."""
_SURGE_SECONDS = 20
"""Real time that a surge lasts."""
_SURGE_RATIO = 8
"""The volume during a surge, as a multiple of the usual volume."""


@dataclass(frozen=True)
class _Script:
    """One simulated stream. `rate` is in events per second, and `delay` postpones its changes by that many seconds."""

    stream: str
    model: str
    rate: int
    delay: int
    start: str
    changes: tuple[str, ...]
    accelerated: bool = False
    """Whether its event time runs fast, which the volume signal needs because it judges by the hour."""


_SCRIPTS = (
    _Script(
        *("reposts", "directed", 1000, 0, ""),
        (
            "target_share=0.1",
            "target_share=0,ring=30",
            "ring=0,source_share=0.15",
            "source_share=0,alpha=0.45,beta=0.35",
            "delta_in=0.5",
            "alpha=0.3,beta=0.5,delta_in=2",
        ),
    ),
    _Script(
        *("league", "bradley-terry", 40, 4, "home_advantage=0.5,draw=0.2"),
        ("team3=3", "home_advantage=-0.1", "reverse", "team10=2.5", "random,home_advantage=0.5"),
    ),
    _Script("mentions", "directed", 200, 0, "", (), accelerated=True),
)


def run(settings: MonitorSettings) -> None:
    # The demo's changes are seconds apart, and each should be an incident of its own.
    running.run(Demo(), settings.model_copy(update={"incident_gap": 0.0}), settings.state, "")


class Demo:
    """A live source of the simulated streams. Its position is the number of seconds simulated so far."""

    live = True
    trouble = None
    read_until = None

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        log.info("Simulating reposts, mentions and a league. Something happens every minute. Ctrl-C stops.")
        done, began = position.get("demo", 0.0), time.time()
        origin = began - max(done, _PAST_SECONDS)
        for lap in count(int(done // _LAP_SECONDS)):
            simulated = [simulate(s.model, s.rate * _LAP_SECONDS, s.start, _changes(s), 16, lap) for s in _SCRIPTS]
            while done < (lap + 1) * _LAP_SECONDS:
                now = min(time.time() - origin, (lap + 1) * _LAP_SECONDS)
                parts = []
                for script, events in zip(_SCRIPTS, simulated, strict=True):
                    start, end = (int((moment - lap * _LAP_SECONDS) * script.rate) for moment in (done, now))
                    seconds = np.arange(start, end) / script.rate
                    seconds = _accelerated_times(seconds) if script.accelerated else seconds
                    times = ((origin + lap * _LAP_SECONDS + seconds) * SECOND).astype(np.int64)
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
    """Returns a script's planted changes by index, repeated to fill a lap."""
    seconds = range(_PAST_SECONDS + _FIRST_CHANGE_SECONDS + script.delay, _LAP_SECONDS, _CHANGE_INTERVAL_SECONDS)
    return {second * script.rate: change for second, change in zip(seconds, cycle(script.changes), strict=False)}


def _accelerated_times(seconds: Floats) -> Floats:
    """Converts real seconds to event seconds. Slowing the event clock turns a steady rate of edges into a surge.

    The result is shifted back far enough that no event time lies in the future.
    """
    surges, into = np.divmod(np.maximum(seconds - _FIRST_SURGE_SECONDS, 0), _SURGE_INTERVAL_SECONDS)
    slowed = (surges * _SURGE_SECONDS + np.minimum(into, _SURGE_SECONDS)) * (1 - 1 / _SURGE_RATIO)
    return np.asarray((seconds - slowed - _LAP_SECONDS) * _SPEEDUP)
