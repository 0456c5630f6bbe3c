import json

import numpy as np
import pytest

from shiftwatch.connectors.wire.times import format_time, parse_time
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.units import MINUTE
from tests.support.monitor import read, rows


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kathmandu", "UTC"])
def test_the_table_agrees_with_the_database_around_every_change(zone):
    table = zone_table(zone)
    changes = table.starts[1:] + table.offsets[1:]
    local = np.append(np.add.outer(changes, 30 * MINUTE * np.arange(-3, 4)), 0)
    assert table.to_utc(local).tolist() == [parse_time(format_time(time)[:-1], zone=zone) for time in local.tolist()]


@pytest.mark.parametrize(
    ("column", "text", "utc"),
    [
        ("time", "2024-07-01 12:00:00", "2024-07-01T10:00:00Z"),
        ("time", "2024-01-01T12:00", "2024-01-01T11:00:00Z"),
        ("time", "1 Jul 2024 12:00", "2024-07-01T10:00:00Z"),
        ("time", "2200-07-01 12:00:00", "2200-07-01T10:00:00Z"),
        ("date", "45474.5", "2024-07-01T10:00:00Z"),
        ("time", "2024-07-01T12:00:00Z", "2024-07-01T12:00:00Z"),
        ("time", "2024-07-01T12:00:00-04:00", "2024-07-01T16:00:00Z"),
        ("time", "1719835200", "2024-07-01T12:00:00Z"),
    ],
)
def test_only_a_time_without_a_zone_is_local(column, text, utc):
    for content in (f"source,target,{column}\na,b,{text}\n", json.dumps({"source": "a", "target": "b", column: text})):
        assert format_time(rows(read(content, timezone="Europe/Berlin"))[0][-1]) == utc


@pytest.mark.parametrize("suffix", ["", "+02:00"])
def test_a_day_in_a_filter_is_the_local_day(suffix):
    clocks = ["06-30T23:30", "07-01T00:30", "07-01T23:30", "07-02T00:30"]
    content = "source,target,time\n" + "".join(f"{k},b,2024-{clock}:00{suffix}\n" for k, clock in enumerate(clocks))
    assert [row[0] for row in rows(read(content, timezone="Europe/Berlin", where="time=2024-07-01"))] == ["1", "2"]
