"""Runs work in background threads."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_background(work: Callable[[], Result], name: str) -> Future[Result]:
    """Runs `work` in a new daemon thread, which, unlike an executor's, does not hold up the process's exit."""
    outcome = Future[Result]()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name=name, daemon=True).start()
    return outcome


def prefetched(items: Iterator[Result]) -> Iterator[Result]:
    """Yields `items`, producing each in the background while the previous one is used. No item may be None."""
    upcoming = in_background(lambda: next(items, None), "decoder")
    try:
        while (item := upcoming.result()) is not None:
            upcoming = in_background(lambda: next(items, None), "decoder")
            yield item
    finally:
        # The producer must not outlive its input. At the interpreter's exit its thread is gone, and would never answer.
        if not sys.is_finalizing():
            upcoming.exception()
