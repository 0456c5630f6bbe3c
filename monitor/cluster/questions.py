"""Lets a worker ask the rest of its group about accounts, which are too many to publish, through the view topic.

The keys are `question/SLOT` and `reply/SLOT`. There are few slots, so that compaction leaves little.
"""

import json
import logging
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from shiftwatch.connectors.kafka import view_topic
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import PlainWriter
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.runtime.stream_index import Question

log = logging.getLogger(__name__)

_MAX_WAIT_SECONDS = 5.0
_MAX_AGE_SECONDS = 30.0
"""Nobody waits for an older question, even by another clock. A new worker reads all that were ever asked."""


class Questions:
    """Any thread may ask."""

    def __init__(self, topic: Topic, reply: Callable[[Question], dict[str, View]]) -> None:
        """`reply` gives the replies for the streams that this worker holds."""
        self._topic = topic
        self._reply = reply
        self._writer = PlainWriter(topic)
        self._replying = ThreadPoolExecutor(1)
        self._waiting: dict[str, SimpleQueue[dict[str, View]]] = {}

    def ask(self, question: Question) -> dict[str, View]:
        """Returns the replies by stream. One that does not come in time is left out."""
        identifier = secrets.token_hex(8)
        arrivals = self._waiting[identifier] = SimpleQueue()
        replies: dict[str, View] = {}
        if self._write("question", {"id": identifier, "at": time.time(), "question": question}):
            deadline = time.monotonic() + _MAX_WAIT_SECONDS
            with suppress(Empty):
                while replies.keys() < set(question.streams):
                    replies |= arrivals.get(timeout=max(deadline - time.monotonic(), 0))
        del self._waiting[identifier]
        return replies

    def take(self, posts: list[view_topic.ViewRecord]) -> None:
        """Takes messages from the view topic, and skips any that cannot be read."""
        for _, key, value in posts:
            if value and key.startswith((b"question/", b"reply/")):
                with suppress(ValueError, KeyError, TypeError):
                    self._take(json.loads(value))

    def close(self) -> None:
        self._replying.shutdown(wait=False, cancel_futures=True)
        self._writer.close()

    def _take(self, message: dict[str, Any]) -> None:
        arrivals = self._waiting.get(message["id"])
        if "replies" in message and arrivals:
            arrivals.put(message["replies"])
        elif "question" in message and not arrivals:
            # That is refused only while the worker stops.
            with suppress(RuntimeError):
                self._replying.submit(self._send_replies, message["id"], message["at"], Question(*message["question"]))

    def _send_replies(self, identifier: str, asked_at: float, question: Question) -> None:
        try:
            if time.time() - asked_at < _MAX_AGE_SECONDS and (replies := self._reply(question)):
                self._write("reply", {"id": identifier, "replies": replies})
        except Exception:
            log.exception("Another worker's question has no reply. This is a bug in Shiftwatch; detection goes on.")

    def _write(self, kind: str, message: dict[str, Any]) -> bool:
        key = f"{kind}/{message['id'][:2]}"
        return self._writer.write([view_topic.message(self._topic, key, json.dumps(message).encode())])
