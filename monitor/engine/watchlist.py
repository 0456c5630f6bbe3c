"""Looks up the accounts of --watchlist in a stream's names."""

from functools import cache

import pyarrow as pa

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.native.arrays import Ids
from shiftwatch.core.native.name_table import UNKNOWN, NameTable
from shiftwatch.core.native.text import Text


def watched_ids(names: NameTable, watchlist: tuple[str, ...]) -> Ids:
    ids = names.ids(_spellings(watchlist), 0)
    return ids.compress(ids != UNKNOWN)


@cache
def _spellings(watchlist: tuple[str, ...]) -> Text:
    """Each name as it is given and in lower case, with and without a leading @."""
    bare = [name.removeprefix("@") for name in watchlist]
    spellings = {mark + own for name in bare for own in (name, name.lower()) for mark in ("", "@")}
    return text_buffers(pa.array(sorted(spellings), pa.string()))
