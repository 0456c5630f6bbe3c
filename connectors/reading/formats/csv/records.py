"""Finds where a table's records end, since a quoted cell may hold line breaks."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

_QUOTED = rb'"(?:[^"]++|"")*+'


class Record(NamedTuple):
    text: bytes
    is_closed: bool
    """False if it opens a quote that does not close at a cell's end. The record is then only that one line."""


def split_records(data: bytes, separators: bytes) -> Iterator[Record]:
    """Splits lines, each of which ends in a line feed, into records."""
    for found in _record_pattern(separators).finditer(data):
        yield Record(found[0][:-1], is_closed=found[1] is None)


@cache
def _record_pattern(separators: bytes) -> re.Pattern[bytes]:
    ends = re.escape(separators) + rb"\n"
    whole = rb' *%s" *(?=[%s])' % (_QUOTED, ends)
    partly_quoted = rb'"(?:[^"\n]++|"")*+"[^%s]*+' % ends
    cell = rb'(?>%s|%s|(?! *")[^%s]*+)' % (whole, partly_quoted, ends)
    return re.compile(rb'[^"\n]*+\n|%s(?:[%s]%s)*+\n|([^\n]*\n)' % (cell, re.escape(separators), cell))
