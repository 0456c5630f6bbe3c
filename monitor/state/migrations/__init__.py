"""Migrates stored state to the current format. There is one module for each step from a format to the next.

A step works on plain data and uses no class, since classes change. Its strings are the stored keys of its own two
formats. `relearn` runs after the last step, and is the only part that uses today's classes.
"""

import sqlite3
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

from shiftwatch.core.native.arrays import State
from shiftwatch.monitor.state.migrations import relearn, to_format_2, to_format_3, to_format_4, to_format_5

_Stored = TypeVar("_Stored")
Subject = Literal["checkpoint", "stream", "events", "alert", "summary", "stream table", "monitor"]
"""What is stored: a checkpoint, an idle stream, a journal's events or alerts, a view topic's message, or a Monitor."""

_STEPS: dict[Subject, dict[int, Callable[[Any], Any]]] = {
    "checkpoint": {
        2: to_format_2.checkpoint,
        3: to_format_3.checkpoint,
        4: to_format_4.checkpoint,
        5: to_format_5.checkpoint,
    },
    "stream": {},
    "events": {2: to_format_2.events},
    "alert": {4: to_format_4.alert},
    "summary": {4: to_format_4.summary, 5: to_format_5.summary},
    "stream table": {4: to_format_4.stream_table, 5: to_format_5.stream_table},
    "monitor": {4: to_format_4.monitor, 5: to_format_5.monitor},
}
"""Each subject's steps, by the format that they lead to."""


def migrated(subject: Subject, stored: _Stored, stored_format: int) -> _Stored:
    """Returns what was stored in `stored_format` in the current format. It may be changed in place."""
    for target, step in _STEPS[subject].items():
        if target > stored_format:
            stored = step(stored)
    if subject == "checkpoint" and stored_format < 4:
        relearn.complete(cast(State, stored))
    return stored


def migrate_history(database: sqlite3.Connection, stored_format: int) -> None:
    """Migrates the record store, whose current tables must exist."""
    if stored_format == 1:
        to_format_2.record_store(database)
