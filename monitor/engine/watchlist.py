"""Finds the accounts of --watchlist among a stream's names."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.core.native.arrays import Ids
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.monitor.desk.name_search import search_keys
from shiftwatch.monitor.records.subjects import loose_name


class Watchlist:
    """Reads each of a table's names once. Case, spaces and a leading @ or # do not count."""

    def __init__(self, watched: Sequence[str]) -> None:
        self._keys = search_keys(pa.array(watched, pa.string()))
        self._loose_names = frozenset(map(loose_name, watched))
        self._names: NameTable | None = None
        self._read = 0
        self._ids: list[int] = []

    def ids_in(self, names: NameTable) -> Ids:
        """The ids of forgotten names are included, since the edges that are being measured may be from before that."""
        if names is not self._names:
            self._names = names
            self._read = 0
            self._ids = []
        if self._read < names.count:
            new = np.arange(self._read, names.count)
            alike = new[np.asarray(pc.is_in(search_keys(text_column(*names.texts(new))), self._keys))]
            self._ids += (node for node in alike.tolist() if loose_name(names[node]) in self._loose_names)
            self._read = names.count
        return np.array(self._ids, np.int32)
