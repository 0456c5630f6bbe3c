"""Describes how input is understood, for the command inspect. It runs no detector and keeps no state."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from shiftwatch.connectors.reading.aliases import ALL_TIME_NAMES, name_key
from shiftwatch.connectors.reading.diagnostics.read_report import ReadReport
from shiftwatch.connectors.reading.layout import Layout, kind_of_sides
from shiftwatch.connectors.wire.batch import (
    Batch,
    IngestResult,
    by_stream,
    first_kind,
    kind_codes,
    members,
    numbers,
    starter_fields,
)
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.event_kind import EDGES, KINDS, RACES
from shiftwatch.core.native.arrays import Ints, grown
from shiftwatch.core.native.name_table import NO_NAME
from shiftwatch.core.status import FINAL
from shiftwatch.core.stream.event_buffer import ContestBuffer
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.core.stream.race_buffer import RaceBuffer
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.monitor.engine.intake import Intake
from shiftwatch.monitor.engine.versions import Versions, apply
from shiftwatch.monitor.runtime.ingest_stats import IngestStats
from shiftwatch.monitor.runtime.timing_report import timing_report
from shiftwatch.monitor.settings.options import InputSettings

_MAX_EXAMPLES = 5
"""The number of first events, and of commonest names, that are shown."""
_PARTY_COLUMNS = (("competitors",), ("lineups",), ("first", "second"))
"""The columns whose names are counted: the first of these that the events have."""


class TimingSurvey:
    """Runs a watermark over each stream's timestamps. It must see the events before they are sorted."""

    def __init__(self, reading: Reading) -> None:
        self.watermarks, self._zone = dict[str, Watermark](), zone_table(reading.timezone)

    def read(self, batch: Batch) -> Batch:
        """Notes the batch's timestamps, and returns the batch."""
        for name, _, own in by_stream(batch.events):
            if name not in self.watermarks:
                self.watermarks[name] = Watermark(KINDS[first_kind(own)], self._zone)
            self.watermarks[name].read(numbers(own, "time"))
        return batch


def survey(
    batches: Iterable[Batch], report: ReadReport, timing: TimingSurvey, reading: Reading, settings: InputSettings
) -> dict[str, Any]:
    """Reads the batches, and returns the result that `inspect --json` prints."""
    stats, events = IngestStats(quiet=True), list[dict[str, Any]]()
    intakes: dict[str, Intake] = {}
    counts: dict[str, Ints] = {}
    contests: dict[str, tuple[Versions, ContestBuffer]] = {}
    for batch in batches:
        stats.read(batch)
        stats.count(IngestResult.of(batch))
        shown = batch.events.filter(numbers(batch.events, "status") == FINAL)[: _MAX_EXAMPLES - len(events)]
        events += map(_event, shown.to_pylist(), kind_codes(shown))
        for name, _, own in by_stream(batch.events):
            intake = intakes[name] = intakes.get(name) or Intake(settings.model_for(first_kind(own)))
            limit = settings.name_limit(intake.kind)
            if intake.kind is EDGES:
                admitted = intake.admit(own, limit)
            else:
                if name not in contests:
                    contests[name] = Versions(intake.kind), RaceBuffer() if intake.kind is RACES else MatchBuffer()
                versions, buffer = contests[name]
                admitted, steps = versions.sort(own, intake, buffer, buffer.oldest_index(buffer.end), limit)
                apply(steps, buffer)
            stats.count(admitted.receipt(own))
            counts[name] = grown(counts.get(name, np.zeros(0, np.int64)), intake.names.count)
            parties = next(names for names in _PARTY_COLUMNS if names[0] in admitted.columns)
            ids = np.concatenate([admitted.columns[column].ravel() for column in parties])
            np.add.at(counts[name], ids[ids != NO_NAME], 1)
    commonest = Counter[str]()
    for name, own_counts in counts.items():
        top = np.argsort(-own_counts, kind="stable")[:_MAX_EXAMPLES].tolist()
        commonest.update({intakes[name].names[node]: int(own_counts[node]) for node in top if own_counts[node]})
    faults, (entries, doubts) = list(report.faults.values()), timing_report(timing.watermarks)
    return {
        "layouts": {name: _layout(layout, reading) for name, layout in report.layouts.items()},
        "first_events": events,
        "kept": stats.standing,
        "skipped": dict(stats.skipped),
        "rejected": dict(stats.rejected),
        "first_reject": stats.first_reject and str(stats.first_reject),
        "span": stats.span and list(map(format_time, stats.span)),
        "streams": len(intakes),
        "names": sum(intake.names.count for intake in intakes.values()),
        "commonest": dict(commonest.most_common(_MAX_EXAMPLES)),
        "timing": entries,
        "doubts": [*stats.doubts, *doubts],
        "faults": faults,
    }


def _layout(layout: Layout, reading: Reading) -> dict[str, Any]:
    """Returns the column that each field was found in, and how it was found."""

    def why(field: str) -> str:
        if field in dict(reading.mapping):
            return "as you said"
        if layout.preset:
            return "by the preset"
        is_named = field not in ("time", "date") or name_key(dict(layout.fields)[field]) in ALL_TIME_NAMES
        return "by its name" if is_named else "by its values"

    fields = {field: {"column": column, "why": why(field)} for field, column in layout.fields}
    return {
        "events": kind_of_sides(layout.sides).plural,
        "preset": layout.preset and layout.preset.name,
        "fields": fields,
    }


def _event(row: dict[str, Any], kind_code: int) -> dict[str, Any]:
    head = {"stream": row["stream"], "time": format_time(row["time"])}
    if kind_code == EDGES.code:
        return head | {"source": row["first"], "target": row["second"]}
    head |= {"context": row["context"]} if row["context"] else {}
    if kind_code == RACES.code:
        return head | starter_fields(row)
    result = {"result": ("draw", "first", "second")[row["outcome"]], "home": bool(row["home"])}
    margin = row["margin"] if row["margin"] == row["margin"] else None
    return head | {"first": members(row["first"]), "second": members(row["second"]), **result, "margin": margin}
