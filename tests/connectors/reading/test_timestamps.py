from datetime import datetime

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftwatch.connectors.reading.values.timestamps import plain_times
from shiftwatch.connectors.wire.times import parse_time

DECIMALS = st.text("0123456789", min_size=1, max_size=9)
WHOLES = st.integers(10**9, 3 * 10**9 - 1) | st.integers(10**12, 3 * 10**12 - 1)
MOMENTS = st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)).map(lambda m: m.isoformat(timespec="seconds"))


@settings(max_examples=400)
@given(WHOLES | MOMENTS, DECIMALS, st.sampled_from(["", "Z", "+05:30"]))
def test_times_that_are_finer_than_a_microsecond_are_read_a_column_at_once(whole, decimals, zone):
    text = f"{whole}.{decimals}{zone * isinstance(whole, str)}"
    assert plain_times(pa.array([text]), numbers_too=True).tolist() == [parse_time(text)]
