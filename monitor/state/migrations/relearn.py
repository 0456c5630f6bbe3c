"""Computes what the formats before 4 lacked from the events that they stored: watermarks, budgets and censuses.

That takes today's kernels, so it runs after the last step, on today's keys. The steps leave those parts as None.
"""

import numpy as np

from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.models.attachment.discovery import FIRST_CENSUS_EDGES
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import State
from shiftwatch.core.signals.detector_set import MODEL_SPECS, ModelSpec
from shiftwatch.core.signals.signal import DetectorOptions
from shiftwatch.core.span import Span
from shiftwatch.core.stream.budget import FalseAlarmBudget
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.timing.watermark import Watermark


def complete(checkpoint: State) -> None:
    """Fills in a snapshot, in place. A journal entry lacks nothing."""
    if "streams" not in checkpoint:
        return
    checkpoint["streams"]["watermark"] = Watermark(EDGES).save()
    for stream in checkpoint["streams"]["active"]["unpacked"]:
        if stream["expiry"]:
            stream["expiry"]["watermark"] = Watermark(kind_of(stream["model"])).save()
        _complete_detectors(stream["detectors"], MODEL_SPECS[stream["model"]])


def _complete_detectors(state: State, spec: ModelSpec) -> None:
    stored = state["buffer"]
    buffer = spec.buffer(DetectorOptions())
    columns = stored["storage"]["columns"]
    if columns:
        columns |= buffer.watermark.read(np.array(columns["times"]))._asdict()
    stored["watermark"] = buffer.watermark.save()
    if isinstance(buffer, EdgeBuffer) and stored["network"]["censuses"] is None:
        stored["network"]["censuses"] = buffer.network.censuses
    buffer.load(stored)
    if isinstance(buffer, EdgeBuffer) and not len(buffer.network.censuses):
        _take_censuses(buffer)
        stored["network"] = buffer.network.save()
    if state["budget"] is None:
        budget = FalseAlarmBudget(buffer, Span(), spec.rate_window_seconds, spec.min_budget)
        budget.update(buffer.end)
        state["budget"] = budget.save()


def _take_censuses(buffer: EdgeBuffer) -> None:
    """Gives a network two censuses: one from before its latest edges, and one from now."""
    network = buffer.network
    start = max(buffer.oldest_index(buffer.end), buffer.end // 2)
    earlier_edges = network.edges - (buffer.end - start)
    if earlier_edges < FIRST_CENSUS_EDGES or start == buffer.end:
        return
    earlier = network.degrees.copy()
    np.subtract.at(earlier[:, OUT], buffer.get("first", start, buffer.end), 1)
    np.subtract.at(earlier[:, IN], buffer.get("second", start, buffer.end), 1)
    network.take_census(earlier, earlier_edges, int(earlier.any(axis=1).sum()))
    network.take_census(network.degrees, network.edges, network.nodes)
