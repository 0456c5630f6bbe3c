"""The helpers for arrays."""

import numpy as np

from shiftwatch.core.native.arrays import grown, is_among, row_type


def test_ids_that_only_end_like_a_member_are_not_among_the_members():
    members = (0, 7, 2**16 + 7, 3_000_000)
    ids = np.array([7, 2**17 + 7, 2**16, 3_000_000, 0, 5, 2**16 + 7], np.int32)
    assert is_among(ids, members).tolist() == [True, False, False, True, True, False, True]
    assert not is_among(ids, ()).any()


def test_a_table_that_grows_keeps_its_rows_and_gets_zeros():
    table = np.array([(1, [2, 3]), (4, [5, 6]), (7, [8, 9])], row_type(small=np.int8, pair=(np.float64, 2)))
    larger = grown(table[::2], 3)
    assert (larger["small"].tolist(), larger["pair"].tolist()) == ([1, 7, 0], [[2, 3], [8, 9], [0, 0]])
