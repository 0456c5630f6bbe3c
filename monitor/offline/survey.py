"""What inspect finds: how input is understood, with no detection and no state."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from shiftwatch.connectors.reading.account import Account
from shiftwatch.connectors.reading.layout import Layout
from shiftwatch.connectors.wire.batch import EDGE, Batch, Receipt, by_stream
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.arrays import Ints, grown
from shiftwatch.monitor.service.tally import Tally
from shiftwatch.monitor.settings.options import InputSettings
from shiftwatch.monitor.streams.corrections import corrections
from shiftwatch.monitor.streams.intake import Intake
from shiftwatch.monitor.streams.kinds import model_for

_SHOWN = 5


def survey(batches: Iterable[Batch], account: Account, reading: Reading, settings: InputSettings) -> dict[str, Any]:
    tally, events = Tally(quiet=True), list[dict[str, Any]]()
    intakes: dict[str, Intake] = {}
    counts: dict[str, Ints] = {}
    for batch in batches:
        tally.read(batch)
        tally.count(Receipt.of(batch))
        events += map(_event, batch.events[: _SHOWN - len(events)].to_pylist())
        for name, _, own in by_stream(batch.events):
            intake = intakes[name] = intakes.get(name) or Intake(model_for(own, settings))
            admitted = intake.admit(own, intake.kind.name_limit(settings))
            if admitted.repeats:
                admitted = admitted.corrected(
                    len(list(corrections({}, 0, admitted.columns, admitted.repeats, len(own))))
                )
            tally.count(Receipt(len(admitted.rows), rejects=admitted.rejects, skipped=admitted.skipped))
            counts[name] = grown(counts.get(name, np.zeros(0, np.int64)), intake.names.count)
            np.add.at(counts[name], np.append(admitted.columns["first"], admitted.columns["second"]), 1)
    commonest = Counter[str]()
    for name, own_counts in counts.items():
        top = np.argsort(-own_counts, kind="stable")[:_SHOWN].tolist()
        commonest.update({intakes[name].names[node]: int(own_counts[node]) for node in top if own_counts[node]})
    faults = list(account.faults.values())
    return {
        "layouts": {name: _layout(layout, reading) for name, layout in account.layouts.items()},
        "first_events": events,
        "kept": tally.accepted,
        "skipped": dict(tally.skipped),
        "rejected": dict(tally.rejected),
        "first_reject": tally.first_reject and str(tally.first_reject),
        "span": tally.span and list(map(format_time, tally.span)),
        "streams": len(intakes),
        "names": sum(intake.names.count for intake in intakes.values()),
        "commonest": dict(commonest.most_common(_SHOWN)),
        "doubts": list(tally.doubts),
        "faults": faults,
    }


def _layout(layout: Layout, reading: Reading) -> dict[str, Any]:
    def why(field: str) -> str:
        return (
            "as you said"
            if field in dict(reading.mapping)
            else "by its values"
            if field in layout.guessed
            else "by its name"
        )

    fields = {field: {"column": column, "why": why(field)} for field, column in layout.fields}
    return {"events": str(layout).partition(",")[0], "fields": fields}


def _event(row: dict[str, Any]) -> dict[str, Any]:
    head = {"stream": row["stream"], "time": format_time(row["time"])}
    if row["outcome"] == EDGE:
        return head | {"source": row["first"], "target": row["second"]}
    result = {"result": ("draw", "first", "second")[row["outcome"]], "home": bool(row["home"])}
    margin = row["margin"] if row["margin"] == row["margin"] else None
    return head | {"first": row["first"], "second": row["second"], **result, "margin": margin}
