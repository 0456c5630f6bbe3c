import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.native.name_table import UNKNOWN, NameTable, RecentNames

BATCHES = st.lists(st.lists(st.text("abé", max_size=5), max_size=120), max_size=6)


def text(names):
    return text_buffers(pa.array(names, pa.string()))


@given(BATCHES, st.integers(1, 400))
def test_ids_follow_first_appearance_up_to_the_limit(batches, limit):
    table, expected = NameTable(), {}
    for names in batches:
        wanted = [
            expected.setdefault(n, len(expected)) if len(expected) < limit else expected.get(n, UNKNOWN) for n in names
        ]
        assert table.ids(text(names), limit).tolist() == wanted
    assert [table[number] for number in range(table.count)] == list(expected)


@given(BATCHES)
def test_recent_names_are_remembered_whatever_the_batches(batches):
    names, recent = [name for batch in batches for name in batch], RecentNames(10)
    fresh = [flag for batch in batches for flag in recent.fresh(text(batch))]
    assert fresh == RecentNames(10).fresh(text(names)).tolist()
    for k, name in enumerate(names):
        assert fresh[k] if name not in names[:k] else not (fresh[k] and name in names[max(k - 10, 0) : k])
