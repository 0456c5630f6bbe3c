"""Decodes chess games in Portable Game Notation (PGN). Only their tags are read."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from shiftwatch.connectors.reading.formats.json.objects import object_chunk
from shiftwatch.connectors.reading.formats.text import Lines, is_blank
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.events import Reading

START = re.compile(rb'\s*([%;][^\n]*\n\s*)*\[[A-Za-z]\w* +"')
"""Matches the start of a PGN file: any comments, and then a tag."""
_TAG = re.compile(r'\s*\[(\w+) +"(.*)"\s*\]\s*')


def pgn_chunks(blocks: Iterator[Lines], name: str, reading: Reading) -> Iterator[Chunk]:
    """Yields a row for each game. A game's tags end at its moves, or where a tag is repeated."""
    tags: dict[str, str] = {}
    start = 0
    for block in chain(blocks, [Lines(b"*\n", 0, 1, [])]):
        games = []
        places = []
        lines = [] if is_blank(block.data) else block.data.decode().split("\n")[:-1]
        for number, line in enumerate(lines, block.first):
            tag = _TAG.fullmatch(line)
            if tags and line.strip() and (not tag or tag[1] in tags):
                games.append(_game(tags))
                places.append(start)
                tags = {}
            if tag:
                start = start if tags else number
                tags[tag[1]] = re.sub(r"\\(.)", r"\1", tag[2])
        chunk = object_chunk(games, f"{name} line", np.array(places, np.int64), np.zeros(len(games), np.int32), reading)
        chunk.rejects.extend(block.rejects)
        yield chunk


def _game(tags: dict[str, str]) -> dict[str, str]:
    """Converts a game's tags to an event's fields. An unknown day or month is taken to be the first."""
    date = tags.get("UTCDate") or tags.get("Date", "?")
    clock = tags.get("UTCTime", "")
    time = "" if date.startswith("?") else f"{date.replace('??', '01')} {'' if '?' in clock else clock}".strip()
    others = {name: value for name, value in tags.items() if name not in ("Date", "Time", "UTCDate")}
    # Termination is free text, and the result says whether a game is over.
    return others | {"time": time, "status": "void" if tags.get("Termination", "").lower() == "abandoned" else ""}
