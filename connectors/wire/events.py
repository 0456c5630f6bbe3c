"""The wire format of events. These pydantic types judge every value that is not plainly good."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationInfo, WithJsonSchema

from shiftwatch.connectors.wire.times import parse_time, serial_date
from shiftwatch.core.event_kind import EventKind
from shiftwatch.core.units import NO_TIME

DEFAULT_STREAM = "default"
NOT_TEXT = "\0"
"""Stands in a text column for a JSON value that cannot be text."""

ABSENT = frozenset({"", "-", "–", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "tbd", "?"})
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "neutral"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "home", *ABSENT), False),
}


class Condition(NamedTuple):
    column: str
    operator: str
    value: str


@dataclass(frozen=True)
class Reading:
    """What the user said about the input, and the limits on it."""

    columns: tuple[str, ...] = ()
    mapping: tuple[tuple[str, str], ...] = ()
    """A field with no column is done without."""
    where: tuple[Condition, ...] = ()
    results: tuple[tuple[str, int | None], ...] = ()
    """Words of the result column, in lower case, and what each means for the first side. None rejects a word."""
    split: tuple[tuple[str, str], ...] = ()
    aliases: tuple[tuple[str, str], ...] = ()
    fold_names: bool = False
    sheet: str | None = None
    max_memory: int | None = None
    kind: EventKind | None = None
    encoding: str | None = None
    day_first: bool | None = None
    compact_dates: bool = True
    ignore_home: bool = False
    max_record_bytes: int = 16 * 2**20
    max_nesting: int = 64
    max_name_length: int = 1024


def _reading(info: ValidationInfo) -> Reading:
    return info.context if isinstance(info.context, Reading) else Reading()


def _name(text: str, info: ValidationInfo) -> str:
    limit = _reading(info).max_name_length
    name = unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b"))
    if not name or NOT_TEXT in name:
        raise ValueError("expected a name: text or a whole number")
    if len(name) > limit:
        raise ValueError(f"it is longer than the limit of {limit:,} characters (--max-name-length)")
    return name


def _time(text: str, info: ValidationInfo) -> int:
    reading = _reading(info)
    return NO_TIME if text.strip().lower() in ABSENT else parse_time(text, reading.day_first, reading.compact_dates)


def _date(text: str, info: ValidationInfo) -> int:
    return _time(text, info) if (serial := serial_date(text)) is None else serial


def _flag(text: str) -> bool:
    if text.strip().lower() not in _FLAGS:
        raise ValueError("expected true or false")
    return _FLAGS[text.strip().lower()]


Name = Annotated[str, AfterValidator(_name), WithJsonSchema({"type": ["string", "integer"], "minLength": 1})]
Time = Annotated[int, BeforeValidator(_time), WithJsonSchema({"type": ["string", "number"]})]
Date = Annotated[int, BeforeValidator(_date)]
Score = float | None
Flag = Annotated[bool, BeforeValidator(_flag)]


class _Event(BaseModel):
    time: Time | None = Field(None, description="ISO 8601, or Unix seconds, ms, µs or ns. No zone means UTC.")
    stream: Name = DEFAULT_STREAM
    id: Name | None = Field(
        None, description="With the same parties as a recent event of this id: a repeat, or a match's correction."
    )


class Edge(_Event):
    source: Name
    target: Name


class Win(_Event):
    winner: Name
    loser: Name


class Match(_Event):
    home: Name
    away: Name
    home_score: Score = Field(description="Null for a fixture that has not been played.")
    away_score: Score
    neutral: Flag = False


Event = Edge | Win | Match


def folded(name: str) -> str:
    """Without case, a leading @ or #, or the .0 that a data frame gives a number."""
    return re.sub(r"^[@#](?=.)|(?<=\d)\.0$" if name[:-2].isdecimal() else r"^[@#](?=.)", "", name).casefold()
