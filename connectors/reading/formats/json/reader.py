"""Decodes JSON Lines, JSON arrays, and messages that hold either."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, compress, count
from typing import Any

import numpy as np
from pydantic_core import from_json

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats.json.flat import flat_chunk
from shiftwatch.connectors.reading.formats.json.objects import NOT_AN_OBJECT, object_chunk
from shiftwatch.connectors.reading.formats.text import Lines, is_blank, too_large, undecodable
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.rejects import MAX_SINGLE_REJECTS, rejects_of

_parse = partial(from_json, cache_strings="keys")
_SEPARATORS = re.compile(r"[\s,]*")


def line_chunks(blocks: Iterator[Lines], name: str, reading: Reading) -> Iterator[Chunk]:
    """Decodes JSON Lines, yielding a chunk for each block."""
    for block in blocks:
        if is_blank(block.data):
            yield Chunk(rejects=block.rejects, skipped=Counter(blank=block.count - len(block.rejects)))
            continue
        if flat := flat_chunk(block.data, None, f"{name} line", block.first + np.arange(block.count), reading):
            yield flat
            continue
        lines = block.data.split(b"\n")[:-1]
        places = list(compress(count(block.first), map(bytes.strip, lines)))
        values = lines if len(places) == len(lines) else [lines[place - block.first] for place in places]
        chunk = (_general_chunk if values is lines else message_chunk)(values, f"{name} line", places, reading)
        chunk.rejects.extend(block.rejects)
        chunk.skipped["blank"] += len(lines) - len(places) - len(block.rejects)
        yield chunk


def message_chunk(messages: Sequence[bytes | None], origin: str, places: Sequence[int], reading: Reading) -> Chunk:
    """Decodes messages. Each is one event, a JSON array of events, or JSON Lines. None is a Kafka tombstone."""
    texts = [message.removesuffix(b"\n") if message else b"" for message in messages]
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    if flat := flat_chunk(b"\n".join([*texts, b""]), lengths, origin, np.array(places, np.int64), reading):
        return flat
    return _general_chunk(messages, origin, places, reading)


def _general_chunk(messages: Sequence[bytes | None], origin: str, places: Sequence[int], reading: Reading) -> Chunk:
    """Decodes messages that the fast path in `flat_chunk` does not take."""
    objects = _parse_single_values(messages, reading)
    if objects is not None:
        return object_chunk(objects, origin, np.array(places, np.int64), np.zeros(len(places), np.int32), reading)
    objects = []
    counts = []
    rejects = []
    items: list[int] = []
    for message, place in zip(messages, places, strict=True):
        values, numbers, faults = ([], [], []) if message is None else _parse_message(message, origin, place, reading)
        objects += values
        items += numbers
        counts.append(len(values))
        rejects += faults
    object_places = np.repeat(np.array(places, np.int64), counts)
    chunk = object_chunk(objects, origin, object_places, np.array(items, np.int32), reading)
    chunk.rejects.extend(rejects)
    chunk.skipped["tombstone"] += sum(message is None for message in messages)
    return chunk


def _parse_single_values(messages: Sequence[Any], reading: Reading) -> list[Any] | None:
    """Parses the usual case, one value per message, without a Python loop. None if any is an array or is faulty."""
    try:
        longest = max(map(len, messages), default=0)
        if longest > reading.max_record_bytes or (messages and messages[0].startswith(b"[")):
            return None
        objects = list(map(_parse, messages))
    except (TypeError, ValueError):
        return None
    if longest > 2 * reading.max_nesting and any(map(partial(_too_deep, reading.max_nesting), messages, objects)):
        return None
    return None if list in set(map(type, objects)) else objects


def _parse_message(
    message: bytes, origin: str, place: int, reading: Reading
) -> tuple[list[Any], Sequence[int], list[Reject]]:
    """Returns a message's objects, their item numbers, and rejects for any parts that could not be read."""
    limit = reading.max_record_bytes
    if not message.strip():
        return [], [], [Reject(origin, place, 0, "empty", "the record has no value", b"")]
    if len(message) > limit:
        return [], [], [Reject(origin, place, 0, "too_large", too_large(limit), message[:limit])]
    message = message.removeprefix(codecs.BOM_UTF8)
    value, fault = _parsed(message, reading)
    if fault is None:
        return (value, range(1, len(value) + 1), []) if isinstance(value, list) else ([value], [0], [])
    lines = message.rstrip().split(b"\n")
    if (objects := _parse_single_values(lines, reading)) is not None:
        return objects, range(1, len(lines) + 1), []
    values, faulty = _parse_lines(lines, reading)
    if message.lstrip().startswith(b"[") or dict not in map(type, values.values()):
        return [], [], [Reject(origin, place, 0, *fault, message)]

    def rejects(reason: str, items: list[int]) -> list[Reject]:
        def line_fault(k: int) -> tuple[str, str]:
            _, trouble = _parsed(lines[items[k] - 1], reading)
            return trouble[1] if trouble else NOT_AN_OBJECT, ""

        return rejects_of(
            origin,
            np.full(len(items), place),
            np.array(items),
            reason=reason,
            fault=line_fault,
            data=lambda start, _: lines[items[start] - 1],
        )

    return list(values.values()), list(values), [each for own in faulty.items() for each in rejects(*own)]


def _parse_lines(lines: list[bytes], reading: Reading) -> tuple[dict[int, Any], dict[str, list[int]]]:
    """Returns the values of a message's lines by their numbers, and the numbers of its faulty lines by reason."""
    values = {}
    faulty: dict[str, list[int]] = {"invalid_json": [], "too_deep": []}
    junk = faulty["invalid_json"]
    for number, line in enumerate(map(bytes.strip, lines), 1):
        if not line:
            continue
        # Failing to parse is slow, and a line that does not end as an object does is no event.
        if len(junk) >= MAX_SINGLE_REJECTS and line[-1:] != b"}":
            junk.append(number)
            continue
        value, fault = _parsed(lines[number - 1], reading)
        if fault:
            faulty[fault[0]].append(number)
        else:
            values[number] = value
    return values, faulty


def _parsed(text: bytes, reading: Reading) -> tuple[Any, tuple[str, str] | None]:
    """Returns the parsed value and None; or None, and the reason and message for rejecting `text`."""
    try:
        value = _parse(text)
    except ValueError as error:
        if "recursion limit" in str(error):
            return None, ("too_deep", _depth_error(reading))
        if text.startswith(b"\0\0"):
            return None, ("invalid_json", "it is not JSON, but looks like a schema registry's; see --schema-registry")
        return None, ("invalid_json", f"it is not JSON ({str(error).replace('line 1 ', '')})")
    return (None, ("too_deep", _depth_error(reading))) if _too_deep(reading.max_nesting, text, value) else (value, None)


def _depth_error(reading: Reading) -> str:
    return f"the JSON is nested deeper than the limit of {reading.max_nesting} (--max-nesting)"


def _too_deep(limit: int, text: bytes, value: Any) -> bool:
    """Whether `value` is nested deeper than `limit`. Counting the brackets in its `text` rules out most values."""
    siblings = sum(type(item) is dict for item in value) - 1 if isinstance(value, list) else 0
    if text.count(b"{") + text.count(b"[") - max(siblings, 0) <= limit:
        return False
    level = [value]
    for _ in range(limit + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return False
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return True


def document_chunks(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[Chunk]:
    """Decodes an array, or objects that span several lines, one value at a time.

    A syntax error ends the reading, since the start of the next value cannot be found after it.
    """
    decoder = json.JSONDecoder()
    utf8 = codecs.getincrementaldecoder("utf-8")()
    text = ""
    done = 0
    line = 1
    in_array = False
    for piece in chain(pieces, [None]):
        try:
            text += utf8.decode(piece or b"", piece is None)
        except UnicodeDecodeError as error:
            line += text.count("\n") + error.object.count(b"\n", 0, error.start)
            raise InputError(f"{name} line {line}: {undecodable(reading)}") from None
        at = 0
        objects = []
        fault = None
        while fault is None and (at := _skip_separators(text, at)) < len(text):
            if text[at] == "[]"[in_array]:
                in_array = not in_array
                at = at + 1
                continue
            try:
                value, end = decoder.raw_decode(text, at)
            except RecursionError:
                fault = _depth_error(reading)
            except ValueError as error:
                if piece is not None and len(text) - at <= reading.max_record_bytes:
                    break
                fault = f"it is not JSON ({getattr(error, 'msg', error)})"
                fault = fault if piece is None else f"{fault}, or {too_large(reading.max_record_bytes)}"
            else:
                if _too_deep(reading.max_nesting, text[at:end].encode(errors="replace"), value):
                    fault = _depth_error(reading)
                else:
                    objects.append(value)
                    at = end
        places = done + 1 + np.arange(len(objects))
        done = done + len(objects)
        yield object_chunk(objects, f"{name} item", places, np.zeros(len(objects), np.int32), reading)
        line = line + text.count("\n", 0, at)
        text = text[at:]
        if fault or (piece is None and in_array):
            raise InputError(f"{name} line {line}, item {done + 1}: {fault or 'the array does not end'}")


def _skip_separators(text: str, at: int) -> int:
    gap = _SEPARATORS.match(text, at)
    return gap.end() if gap else at
