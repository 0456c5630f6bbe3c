"""Work that is handed off, so that its caller need not stand still for it."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_background(work: Callable[[], Result], name: str) -> Future[Result]:
    """Unlike an executor's, this thread does not hold up the process's exit."""
    outcome = Future[Result]()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name=name, daemon=True).start()
    return outcome


def ahead(items: Iterator[Result]) -> Iterator[Result]:
    """Each is made while the one before it is being used. None of them may be None."""
    coming = in_background(lambda: next(items, None), "decoder")
    try:
        while (item := coming.result()) is not None:
            coming = in_background(lambda: next(items, None), "decoder")
            yield item
    finally:
        coming.exception()
