"""A deletion: a source's report that accounts no longer exist."""

from typing import NamedTuple


class Deletion(NamedTuple):
    """The names of deleted accounts. It changes streams, so it is journalled like a tick."""

    accounts: list[str]
