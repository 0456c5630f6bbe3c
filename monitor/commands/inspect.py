"""The command inspect: how a source is understood."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import tomli_w

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.diagnostics.read_report import ReadReport
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.presets.choice import as_document
from shiftwatch.connectors.reading.values.validate import validate_all
from shiftwatch.connectors.sources import registry
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import DEFAULT_STREAM, Reading
from shiftwatch.connectors.wire.printable import printable, when
from shiftwatch.connectors.wire.records import encode
from shiftwatch.core.phrases import shortened
from shiftwatch.monitor.commands.console import aligned
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.survey import TimingSurvey, survey
from shiftwatch.monitor.runtime.ingest_stats import SKIP_REASONS
from shiftwatch.monitor.runtime.timing_report import timing_words
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import InspectSettings

log = logging.getLogger(__name__)

_NOT_IN_PRESETS = ("columns", "fold_names", "alias", "sheet", "encoding", "timezone", "date_order", "ignore_home")
_MAX_TIMING_LINES = 5
"""The most streams whose timestamps are described in text."""


def run(addresses: Sequence[str], settings: InspectSettings) -> None:
    reading = replace(wiring.reading(settings), needs_order=False)
    report = ReadReport(silent=True)
    timing = TimingSurvey(reading)
    with ExitStack() as stack:
        batches: Iterator[Batch]
        if any("://" in address for address in addresses):
            batches = map(timing.read, _sampled(addresses, reading, report, settings))
        else:
            files = load.as_files(addresses, stack, partial(Files, reading=reading, report=report, on_read=timing.read))
            batches = files.batches({}, threading.Event())
        found = survey(batches, report, timing, reading, settings)
    if not settings.print_preset:
        print(encode(found) if settings.as_json else "\n".join(map(printable, _lines(found))))
    elif found["kept"]:
        name = next(iter(report.layouts))
        if others := [f"--{own.replace('_', '-')}" for own in _NOT_IN_PRESETS if getattr(settings, own)]:
            log.warning(f"A preset cannot hold {' or '.join(others)}. Give that beside --preset, or in --config.")
        print(tomli_w.dumps(as_document(report.layouts[name], reading, report.from_json[name])), end="")
    if found["faults"] or not found["kept"]:
        raise InputError(next(iter(found["faults"]), f"{registry.shown(*addresses)} holds no usable event"))


def _sampled(
    addresses: Sequence[str], reading: Reading, report: ReadReport, settings: InspectSettings
) -> Iterator[Batch]:
    """Reads the first records of a Kafka topic or of Bluesky's feed, which have no end."""
    if len(addresses) > 1:
        raise InputError("only files can be read together")
    if addresses[0].startswith("kafka://"):
        from shiftwatch.connectors.kafka.client import Topic
        from shiftwatch.connectors.kafka.sampling import sample_chunks

        topic = Topic.parse(addresses[0], wiring.kafka_options(settings))
        name = topic.name
        chunks = sample_chunks(topic, reading, wiring.registry(settings, None))
    elif addresses[0].startswith("jetstream+"):
        from shiftwatch.connectors.sources.jetstream import Jetstream

        source = Jetstream(addresses[0], reading)
        frames = source.sample()
        name = source.name
        chunks = [message_chunk(frames, "frame", range(1, len(frames) + 1), reading)]
    else:
        raise InputError(registry.NOT_A_SOURCE)
    return report.batches(validate_all(chunks, reading), name, reading, ends=True)


def _lines(found: dict[str, Any]) -> Iterator[str]:
    """Formats the result of `survey` as text."""
    for name, layout in found["layouts"].items():
        if layout["preset"]:
            yield f"{name} holds {layout['events']}, read by the preset {layout['preset']}"
            yield from aligned([["", *row] for row in _choices(layout["fields"])])
        else:
            yield f"{name} holds {layout['events']}"
            yield from aligned([["", field, each["column"], each["why"]] for field, each in layout["fields"].items()])
    if found["first_events"]:
        yield from ["", "The first events", *(f"  {_event(event)}" for event in found["first_events"])]
    skipped = ", ".join(f"{count:,} {SKIP_REASONS[reason]}" for reason, count in found["skipped"].items())
    rejected = ", ".join(f"{count:,} {reason}" for reason, count in found["rejected"].items())
    commonest = ", ".join(f"{shortened(name, 40)} ({count:,})" for name, count in found["commonest"].items())
    facts = {
        "Kept": f"{found['kept']:,}" + (f" in {found['streams']:,} streams" if found["streams"] > 1 else ""),
        "Skipped": skipped or "0",
        "Rejected": f"{rejected}; the first: {found['first_reject']}" if rejected else "0",
        "Times": " to ".join(when(time, 0) for time in found["span"]) if found["span"] else "no time was found",
        "Names": f"{found['names']:,}" + (f"; the commonest: {commonest}" if commonest else ""),
    }
    yield from ["", *(f"{label:<10}{text}" for label, text in facts.items())]
    for number, entry in enumerate(found["timing"][:_MAX_TIMING_LINES]):
        yield f"{'' if number else 'Stamps':<10}{timing_words(entry)}"
    if found["doubts"]:
        yield from ["", "Doubts", *(f"  {doubt}" for doubt in found["doubts"])]


def _choices(fields: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yields a preset's fields, with a row for each place in which it looks."""
    for field, each in fields.items():
        first, *others = each["column"].split(" or ")
        yield from [(field, first), *(("", f"or {other}") for other in others)]


def _event(event: dict[str, Any]) -> str:
    head = f"{when(event['time'], 0)}  " if event["time"] else ""
    tail = f"  (in {event['stream']})" if event["stream"] != DEFAULT_STREAM else ""
    if "source" in event:
        return f"{head}{event['source']} -> {event['target']}{tail}"
    tail = f", on {event['context']}{tail}" if "context" in event else tail
    if "competitor" in event:
        team = f" ({event['team']})" if event["team"] else ""
        result = f"was number {event['position']:g}" if event["status"] == "finished" else "did not finish"
        return f"{head}{event['competitor']}{team} {result} in {event['event']}{tail}"
    first, second = (
        side if isinstance(side, str) else " and ".join(side) for side in (event["first"], event["second"])
    )
    verb = {"first": "beat", "draw": "drew with", "second": "lost to"}[event["result"]]
    margin = f" by {abs(event['margin']):g}" if event["margin"] else ""
    return f"{head}{first}{' (at home)' if event['home'] else ''} {verb} {second}{margin}{tail}"
