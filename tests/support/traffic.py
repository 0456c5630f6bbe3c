"""Steady streams of edges to plant bursts in, and what people hear of their alerts."""

import numpy as np

from benchmarks.traffic import MONDAY, population, rhythmic_times
from shiftwatch.connectors.wire.records import encode
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.records.record_store import RecordStore
from tests.support.monitor import alerts_of, table_batch

NEW = 999_999
SOURCES, TARGETS = population(60_000, 20_000, 0)
TIMES = MONDAY + np.arange(60_000.0)


def said(sources=SOURCES, targets=TARGETS, times=TIMES, **settings):
    return alerts_of(table_batch(source=sources, target=targets, time=times), **settings)


def traffic(factor, days=17, per_hour=300):
    times = rhythmic_times(days, per_hour, 1, factor)
    return (*population(len(times), 20_000, 1), times)


def during(start, hours, factor):
    return lambda days: np.where((start <= days) & (days < start + hours / 24), factor, 1.0)


def heard(records):
    """The records that reach the sinks for people."""
    (history := RecordStore(None)).add(list(map(encode, records)))
    return [entry.record for entry in history.after(0, "incidents", 10_000)]


def seconds(text):
    """A record's time, in seconds from `MONDAY`."""
    return parse_time(text) / SECOND - MONDAY
