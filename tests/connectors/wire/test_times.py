import pytest
from hypothesis import given
from hypothesis import strategies as st

from shiftwatch.connectors.wire.times import format_time, parse_time
from tests.support.monitor import batch_of, rows


@pytest.mark.parametrize(
    "text",
    [
        *("1341380995", "1341380995000", "1341380995000000", "1341380995000000000", "1341380995.0"),
        *("2012-07-04T05:49:55Z", "2012-07-04 05:49:55", "2012-07-04T07:49:55+02:00", "2012-07-04 05:49:55 UTC"),
        *(
            "2012/7/4 5:49:55",
            "04.07.2012 05:49:55",
            "4/7/12 5:49:55 AM",
            "4 July 2012, 05:49:55",
            "Jul 4, 2012 5:49:55",
        ),
    ],
)
def test_one_moment_however_written(text):
    assert format_time(parse_time(text, day_first=True)) == "2012-07-04T05:49:55Z"


def test_eight_digits_are_a_date():
    assert format_time(parse_time("20230102")) == "2023-01-02T00:00:00Z"


@pytest.mark.parametrize("text", ["soon", "2023-02-30", "1.34138E+09", "01/02/2024", "9" * 30])
def test_what_is_no_certain_time_is_refused(text):
    with pytest.raises(ValueError, match=r"expected|--date-order"):
        parse_time(text)


TIMES = st.one_of(
    st.integers(0, 10**20),
    st.integers(19_000_000, 21_000_000),
    st.from_regex(
        r"[0129]\d\d\d-[01]\d-[0-3]\d([T ][0-2]\d(:[0-6]\d(:[0-6]\d(\.\d{1,9})?)?)?(Z|\+0\d:?[03]0)?)?", fullmatch=True
    ),
)


@given(TIMES)
def test_the_fast_reading_of_a_column_agrees_with_the_careful_one(time):
    event = {"source": "a", "target": "b", "time": time}
    assert rows(batch_of([event])) == rows(batch_of([event, {**event, "time": "never"}]))
