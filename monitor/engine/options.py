"""Converts the monitor's settings to the options of one stream."""

import logging
from functools import cache

from shiftwatch.connectors.background import spare_cores
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.search.methods import DEFAULT_METHOD, METHODS, Method
from shiftwatch.core.signals.signal import DetectorOptions
from shiftwatch.core.span import Span
from shiftwatch.core.units import YEAR_SECONDS
from shiftwatch.monitor.settings.options import MonitorSettings

log = logging.getLogger(__name__)


def detector_options(model: ModelName, settings: MonitorSettings) -> DetectorOptions:
    search = _review_method(settings.method or DEFAULT_METHOD, model).search
    budget, zone = Span.of(settings.false_alarm_every), zone_table(settings.timezone)
    threshold = Span.of(settings.notify_rarer_than)
    return DetectorOptions(
        false_alarm_every=budget,
        min_effect=settings.min_effect,
        search=search,
        max_burst=settings.max_burst,
        signals=settings.signals,
        zone=zone,
        notify_rarer_than=threshold,
        spare_cores=spare_cores,
    )


def expiry_span(settings: MonitorSettings) -> float | None:
    """Returns --forget-after in seconds, if set. The cap of 10,000 years exceeds any gap between valid times."""
    return min(span, 10_000 * YEAR_SECONDS) if (span := Span.of(settings.forget_after).seconds) else None


@cache
def _review_method(name: str, model: ModelName) -> Method:
    """Returns the --method search, or the default if it does not suit `model`. A process may watch several models."""
    if model in METHODS[name].models:
        return METHODS[name]
    log.warning(f"--method {name} does not suit the {model} model, so {DEFAULT_METHOD} reviews those streams.")
    return METHODS[DEFAULT_METHOD]
