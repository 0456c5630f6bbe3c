import json

import numpy as np
import pyarrow as pa
import pytest

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.records import encode
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Strengths
from shiftwatch.monitor.records.estimates import encoded_table

NAMES = ["plain", 'a", "b', "back\\slash", "line\nbreak\u2028", "del\x7f", "Müller", "😀", "7"]


def table(values):
    names = NameTable.of(text_buffers(pa.array(NAMES)))
    return encoded_table(Strengths(np.arange(len(NAMES)), np.array(values), np.zeros(len(NAMES))), names, None)


def test_a_table_has_the_text_that_any_record_would():
    text = table([0.0, 1e-6, -9.9e-5, 1e-4, 2.0, -0.123456, 1e16, -1e16])
    assert text == encode(json.loads(text))
    assert set(json.loads(text)) == set(NAMES)


def test_a_table_refuses_a_number_that_json_lacks():
    with pytest.raises(ValueError, match="JSON"):
        table([np.nan] * len(NAMES))
