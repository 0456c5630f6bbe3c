"""The command test-alert: sends a test alert straight to each sink, without the outbox or retries."""

import logging
import time
from contextlib import closing

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.sinks.route import routed
from shiftwatch.connectors.sinks.sink import Entry, Gone, Refused, Retry
from shiftwatch.connectors.wire.records import SCHEMA_VERSION, Changepoint, Size, encode, identifier
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings

log = logging.getLogger(__name__)


def run(settings: MonitorSettings) -> None:
    if not settings.sink:
        raise InputError("there is no sink to test; give --sink, or --config")
    name, now, failed = identifier("test", time.time()), format_time(int(time.time()) * SECOND), []
    alert = Changepoint(
        schema=SCHEMA_VERSION,
        type="changepoint",
        id=name,
        stream="shiftwatch-test",
        model="directed",
        incident=name,
        opens_incident=True,
        index=0,
        interval=[0, 0],
        time=now,
        interval_time=[now, now],
        detected_index=0,
        detected_time=now,
        signals=["test"],
        before={},
        after={},
        drivers=[],
        summary="This is a test alert from Shiftwatch. Nothing has changed.",
        kind="shift",
        severity="warning",
        size=Size(events=None, expected=None, accounts=None),
    )
    urls = routed(url.get_secret_value() for url in settings.sink)
    sinks = [wiring.sink(url, settings, lambda _: settings.public_url, name, wiring.links(settings)) for url in urls]
    for sink in sinks:
        with closing(sink):
            try:
                sink.send([Entry(1, encode(alert))])
                log.info(f"Delivered to {sink.label}.")
            except (Retry, Refused, Gone) as error:
                log.error(f"Cannot deliver to {sink.label}: {error}.")
                failed.append(sink.label)
    if failed:
        raise RunError(f"the test alert did not reach {', '.join(failed)}")
