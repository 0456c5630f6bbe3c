"""The command compile: compiles the kernels in advance, by running each model through a simulated change."""

import pyarrow as pa

from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.formats.json.flat import MIN_LINES
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import HOUR
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.offline import analysis, load, scenario
from shiftwatch.monitor.settings.options import DetectSettings, MonitorSettings, Settings


def run(_: Settings) -> None:
    message_chunk([b'{"source": "a", "target": 1}'] * MIN_LINES, "message", range(MIN_LINES), Reading())
    for model, events in scenario.DEFAULT_EVENTS.items():
        simulated = scenario.simulate(model, events, "", scenario.planted([], model, events), 10, 0)
        table = pa.table({**simulated.columns(0, events), "time": 10**9 + 60 * simulated.indices(0, events)})
        batch = validate(arrow_chunk(table, model, 1, Reading()), Reading())
        values = {"model": model, "max_burst": 40}
        shard = Shard(MonitorSettings.model_validate(values | {"forget_after": "3d"}), {}, journal=False)
        shard.apply(Batch(batch.events[:5]), dead_letters=False)
        shard.finish()
        shard.apply(Batch(batch.events[5:]), dead_letters=False)
        Shard(MonitorSettings.model_validate(values), {}, journal=False).apply(batch, dead_letters=False)
        for later in (0, HOUR):
            shard.apply(Batch(tick=Tick(shard.router.watermark.newest + later, 0)), dead_letters=False)
        if forecaster := shard.streams[DEFAULT_STREAM].forecaster():
            forecaster.match(["team1"], ["team2"], home=True)
        settings = DetectSettings.model_validate(values)
        analysis.detect(load.stream(model, batch.events, settings)[0], settings)
