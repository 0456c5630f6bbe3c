"""Runs work in background threads."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")
_SPARE_CORES = max((os.cpu_count() or 1) - 1, 1)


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


@contextmanager
def spare_cores() -> Iterator[Callable[[Callable[[], Any]], Callable[[], Any]]]:
    """Gives a function that offers work to the spare cores. No thread outlives the block."""
    with ThreadPoolExecutor(_SPARE_CORES, "spare core") as pool:
        yield partial(_begun, pool)


def _begun(pool: ThreadPoolExecutor, work: Callable[[], Result]) -> Callable[[], Result]:
    """Returns a function that waits for the work, or does it if no thread has taken it up."""
    try:
        outcome = pool.submit(work)
    except RuntimeError:
        # An executor takes no work once the program's main thread has ended.
        return work
    return lambda: work() if outcome.cancel() else outcome.result()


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
