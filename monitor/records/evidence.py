"""Converts an alert's evidence to the record's `evidence` field, with names in place of ids."""

from collections.abc import Iterable
from functools import cache
from math import isnan
from typing import Any, Literal

import numpy as np

from shiftwatch.connectors.wire import kept, records
from shiftwatch.connectors.wire.records import SIDE_JOINER, Example, Party
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.episodes.evidence import MAX_EXAMPLES, evenly
from shiftwatch.core.episodes.outputs import Evidence
from shiftwatch.core.native.arrays import Floats, Ints
from shiftwatch.core.native.name_table import ERASED, NO_NAME, NameTable
from shiftwatch.core.native.text import Text
from shiftwatch.monitor.records.breakdown import breakdown

RESULTS: tuple[Literal["drew"], Literal["won"], Literal["lost"]] = ("drew", "won", "lost")
"""The word for a match's outcome, indexed by 0, 1 or -1."""


def evidence_field(evidence: Evidence, names: NameTable) -> records.Evidence:
    found = records.Evidence(
        measure=evidence.measure,
        title=evidence.title.format(name="" if evidence.node is None else names[evidence.node]),
        indices=evidence.indices.tolist(),
        times=_times(evidence.times),
        values=listed(evidence.values),
        parties_title=evidence.parties_title,
        parties=[Party(name=names[node], events=count) for node, count in evidence.parties],
        examples=examples_in(evidence, names, MAX_EXAMPLES),
    )
    if evidence.usual:
        found["usual_low"], found["usual_high"] = map(listed, evidence.usual)
    if evidence.results:
        found["results"] = [RESULTS[outcome] for outcome in evidence.results[0]]
        found["opponents"] = [side_name(side, names) for side in evidence.results[1].tolist()]
    if evidence.places is not None:
        found["places"] = [place or None for place in listed(evidence.places)]
    if evidence.acts is not None:
        # A group's acts name the same few accounts again and again.
        name_of = cache(names.__getitem__)
        sources = map(name_of, evidence.acts["source"].tolist())
        targets = map(name_of, evidence.acts["target"].tolist())
        acts = zip(_times(evidence.acts["time"]), sources, targets, strict=True)
        found["acts"] = [{"time": time, "first": first, "second": second} for time, first, second in acts]
        _add_kept(found["acts"], evidence.acts_kept)
    _add_kept(found["examples"], evidence.examples_kept)
    if evidence.behind and (moved := breakdown(evidence.behind.kept_before, evidence.behind.kept_during)):
        found["breakdown"] = moved
    return found


def examples_in(evidence: Evidence, names: NameTable, most: int) -> list[Example]:
    """Up to this number of the evidence's events, evenly spaced."""
    rows = evenly(np.arange(len(evidence.events.get("times", ()))), most).tolist()
    return [_example({name: column[row] for name, column in evidence.events.items()}, names) for row in rows]


def kept_fields(source: str, text: str) -> dict[str, Any]:
    """An event's `id` and `fields`, if it has any. Those of a deleted account would give its name away."""
    identifier, fields = kept.parsed(text)
    is_shown = (identifier or fields) and not source.startswith(ERASED)
    return {"id": identifier, "fields": fields} if is_shown else {}


def _add_kept(events: list[Any], texts: Text | None) -> None:
    if texts and len(texts[0]):
        for event, text in zip(events, kept.as_list(texts), strict=True):
            event.update(kept_fields(event["first"], text))


def side_name(members: Iterable[int], names: NameTable) -> str:
    """Returns the name of a match's side, given its padded line-up."""
    return SIDE_JOINER.join(names[member] for member in members if member != NO_NAME)


def listed(values: Floats) -> list[float]:
    """Returns the values as a list, rounded to the four decimals that a chart can show."""
    return list((np.round(values.astype(np.float64), 4) + 0.0).tolist())


def _times(times: Ints) -> list[str | None]:
    """Formats an array of times in the same way as `format_time`."""
    texts = np.datetime_as_string(times.astype("datetime64[us]")).tolist()
    return [None if text == "NaT" else text.removesuffix(".000000") + "Z" for text in texts]


def _example(event: dict[str, Any], names: NameTable) -> Example:
    first, second = (side_name(side, names) for side in event.get("lineups", ([event["first"]], [event["second"]])))
    found = Example(time=format_time(int(event["times"])), first=first, second=second)
    if "outcomes" in event:
        found["result"] = RESULTS[int(event["outcomes"])]
        found["margin"] = None if isnan(event["margins"]) else round(event["margins"], 4)
    if "places" in event:
        found["place"] = event["places"] or None
    return found
