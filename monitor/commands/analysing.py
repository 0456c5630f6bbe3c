"""The steps that detect and fit share: read the files, analyse each stream, and print text or JSON."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources import registry
from shiftwatch.connectors.sources.files import files_in
from shiftwatch.connectors.wire.printable import printable
from shiftwatch.connectors.wire.records import encode
from shiftwatch.core.event_kind import kind_of
from shiftwatch.core.phrases import counted
from shiftwatch.core.results import DataError
from shiftwatch.monitor.commands import console
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.offline.analysis import Analysis
from shiftwatch.monitor.offline.load import Loaded
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings

log = logging.getLogger(__name__)


def run(
    files: Sequence[str],
    settings: FitSettings,
    analyse: Callable[[Loaded], Analysis],
    lines: Callable[[Any], list[str]],
) -> None:
    """Prints each stream's result, which `lines` formats. A stream that fails is reported after the others."""
    outputs = console.final_outputs(settings)
    console.check_outputs(outputs, (file for own in files for file in files_in(Path(own))))
    batch = load.read(files, wiring.reading(settings), console.progress)
    streams, receipt = load.streams(batch, settings)
    load.log_ingest(batch, streams, receipt, registry.shown(*files))
    links_of = wiring.links(settings, batch.presets.copy)
    del batch
    done, faults = [], []
    for loaded in streams:
        prefix = f"{loaded.stream}: " if len(streams) > 1 else ""
        try:
            done.append(analyse(loaded))
        except DataError as error:
            faults.append(f"{prefix}{error}")
            continue
        result = done[-1].result
        for warning in result["warnings"]:
            log.warning(f"Warning: {prefix}{warning}.")
        events = counted(result["events"], kind_of(loaded.model).singular.partition(" ")[2])
        heading = f"{prefix}{events}, {loaded.model} model, method {result['method']}"
        verdict = ["", f"The fit is {result['fit']['verdict']}. {result['fit']['reason']}"] if "fit" in result else []
        text = [heading, "", *lines(result), *verdict, ""]
        print(encode(result) if settings.as_json else "\n".join(map(printable, text)))
    if done and any(outputs.values()):
        from shiftwatch.monitor.report.gather import write_analysed

        write_analysed(done, settings, list(map(registry.shown, files)), links_of)
    if faults:
        raise InputError("; ".join(faults[:5]))
