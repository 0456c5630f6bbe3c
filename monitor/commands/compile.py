"""The command compile: compiles the kernels in advance, by running each model through simulated changes."""

import logging

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.merge import Queue, merged_order
from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading
from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.native import kernel_cache
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import HOUR
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.offline import analysis, load, scenario
from shiftwatch.monitor.runtime.timing_report import timing_report
from shiftwatch.monitor.settings.options import DetectSettings, MonitorSettings, Settings

log = logging.getLogger(__name__)

SCENARIOS = {
    "tree": (5000, ["3000:delta=1"], ["window"]),
    "directed": (
        40_000,
        [
            "12000:alpha=0.05,beta=0.2",
            "13000:alpha=0.3,beta=0.5",
            "25000:target_share=0.3",
            "27000:target_share=0,ring=30",
            "39000:reply_share=0.1",
        ],
        [],
    ),
    "bradley-terry": (4000, ["2400:reverse", "3200:team4=3"], ["wbs-sst", "wbs-mean"]),
    "plackett-luce": (200, ["120:reverse"], []),
}
"""By model: the number of events, their changes, and the searches that have kernels of their own."""
_SEARCHED_EVENTS = 500
"""Those searches are slow, so they get only this number of events."""


def run(_: Settings) -> None:
    if not kernel_cache.folder():
        raise RunError("No folder can take the compiled detectors. Set NUMBA_CACHE_DIR to a writable one.")
    merged_order([Queue()], [], 0.0)
    # The scenario has a change of mechanism, for which the simulator has another kernel.
    simulate_directed([DirectedPhase(10)], 0)
    _tick_during_a_take_off()
    for model in SCENARIOS:
        run_scenario(model)
    log.info("The detectors are compiled.")


def _tick_during_a_take_off() -> None:
    """Calls the kernel that reports a take-off at a tick, without waiting for the next check, and the watchlist's."""
    places = np.arange(11_000)
    targets = np.where(places < 10_000, places % 997, 1000)
    table = pa.table({"source": 2000 + places, "target": targets, "time": 10**9 + places})
    events = validate(arrow_chunk(table, "simulated", 1, Reading()), Reading()).events
    shard = Shard(MonitorSettings.model_validate({"signals": "account", "watchlist": ["1000"]}), {}, journal=False)
    for part in (events[:10_000], *(events[start : start + 10] for start in range(10_000, len(events), 10))):
        shard.apply(Batch(part), dead_letters=False)
        shard.apply(Batch(tick=Tick(shard.router.watermark.newest, 0)), dead_letters=False)


def run_scenario(model: str) -> None:
    """Calls every kernel that one model needs."""
    events, changes, methods = SCENARIOS[model]
    simulated = scenario.simulate(model, events, "", scenario.planted(changes, model, events), 10, 0)
    # An event a minute, with a surge near the end.
    times = 10**9 + np.cumsum(np.where(np.arange(events) * 20 // events == 17, 1, 60))
    table = pa.table({**simulated.columns(0, events), "time": times[simulated.indices(0, events)]})
    batch = validate(arrow_chunk(table, "simulated", 1, Reading()), Reading())
    values = {"model": model, "max_burst": 40}
    shard = Shard(MonitorSettings.model_validate(values | {"forget_after": "3d"}), {}, journal=False)
    shard.apply(Batch(batch.events[:5]), dead_letters=False)
    shard.finish()
    shard.apply(Batch(batch.events[5:]), dead_letters=False)
    Shard(MonitorSettings.model_validate(values), {}, journal=False).apply(batch, dead_letters=False)
    for later in (0, HOUR):
        shard.apply(Batch(tick=Tick(shard.router.watermark.newest + later, 0)), dead_letters=False)
    if league := shard.streams[DEFAULT_STREAM].league():
        Desk(league, shard.settings.points).forecast(["team1"], ["team2"])
    timing_report({DEFAULT_STREAM: shard.streams[DEFAULT_STREAM].watermark})
    for method, count in [(None, None), *((method, _SEARCHED_EVENTS) for method in methods)]:
        settings = DetectSettings.model_validate(values | {"method": method})
        analysis.detect(load.streams(Batch(batch.events[:count]), settings)[0][0], settings)
