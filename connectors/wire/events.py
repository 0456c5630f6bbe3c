"""The wire format of events. The pydantic types here validate each value that the fast column checks cannot accept."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, WithJsonSchema

from shiftwatch.connectors.wire.times import parse_time, serial_date
from shiftwatch.core.event_kind import MAX_LINEUP, EventKind
from shiftwatch.core.units import NO_TIME

DEFAULT_STREAM = "default"
NOT_TEXT = "\0"
"""In a text column, the prefix that marks a value that cannot be a name, such as a JSON object."""

ABSENT = frozenset({"", "-", "–", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "tbd", "?"})
"""Cells, in lower case, that mean "no value"."""
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "neutral"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "home", *ABSENT), False),
}


_INVISIBLE = {
    **dict.fromkeys(
        [0xAD, 0x61C, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, *range(0x2066, 0x206A), 0xFEFF]
    ),
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F], " "),
}
"""Marks of direction and of line breaking are dropped from names, and special spaces become plain ones."""
_WHOLE_FLOAT = re.compile(r"\d{1,15}\.0")
ROUNDED_ID = r"^(\d([.,]\d+)?[Ee]\+\d\d|\d{16,}\.0)$"
"""Matches a long number that has been through a spreadsheet or a float."""


class Condition(NamedTuple):
    """One --where condition, such as `year >= 2020`."""

    column: str
    operator: str
    value: str


@dataclass(frozen=True)
class Reading:
    """The user's options for reading input, and the limits on its size."""

    columns: tuple[str, ...] = ()
    """Names for the columns of a file without a header."""
    mapping: tuple[tuple[str, str], ...] = ()
    """Pairs of a field and its column, from --map. An empty column name turns the field off."""
    where: tuple[Condition, ...] = ()
    keep: tuple[str, ...] = ()
    """The columns of --keep."""
    results: tuple[tuple[str, int | None], ...] = ()
    """Words of the result column, in lower case, each with its outcome for the first side. None rejects the word."""
    results_given: bool = False
    """Whether `results` is from the user, and was not learnt from the input."""
    preset: tuple[str, str] | None = None
    """The name and the text of --preset. None lets the built-in presets recognise the input."""
    split: tuple[tuple[str, str], ...] = ()
    """Pairs of a field and the separator between several names in one of its cells."""
    aliases: tuple[tuple[str, str], ...] = ()
    """Pairs of an old name and its replacement."""
    fold_names: bool = False
    asks: bool = True
    """Whether what may be misread is asked about, and placeholders are skipped. Only state from older releases is read
    without that."""
    needs_order: bool = True
    """Whether the order of the events matters. It does not to a fit."""
    sheet: str | None = None
    max_memory: int | None = None
    kind: EventKind | None = None
    encoding: str | None = None
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February. None if that is not known."""
    timezone: str | None = None
    """The zone of times that have none. None is UTC."""
    compact_dates: bool = True
    """Whether 20240201 is a date rather than a Unix time."""
    serial_times: bool = False
    """Whether a time such as 45354.4 is a spreadsheet's count of days rather than a Unix time."""
    ignore_home: bool = False
    max_record_bytes: int = 16 * 2**20
    max_nesting: int = 64
    max_name_length: int = 1024


def _reading(info: ValidationInfo) -> Reading:
    return info.context if isinstance(info.context, Reading) else Reading()


def cleaned(name: str) -> str:
    """Returns `name` without padding or invisible marks, with its accents in one form, and 7.0 as 7."""
    name = unicodedata.normalize("NFC", name.translate(_INVISIBLE).strip())
    return name[:-2] if _WHOLE_FLOAT.fullmatch(name) else name


def _name(text: str, info: ValidationInfo) -> str:
    limit = _reading(info).max_name_length
    name = cleaned(text)
    if not name or NOT_TEXT in name:
        raise ValueError("expected a name: text or a whole number")
    if len(name) > limit:
        raise ValueError(f"it is longer than the limit of {limit:,} characters (--max-name-length)")
    return name


def _time(text: str, info: ValidationInfo) -> int:
    reading = _reading(info)
    if text.strip().lower() in ABSENT:
        return NO_TIME
    if reading.serial_times and (serial := serial_date(text, reading.timezone)) is not None:
        return serial
    return parse_time(text, reading.day_first, reading.compact_dates, reading.timezone)


def _date(text: str, info: ValidationInfo) -> int:
    """Parses a cell of a date column, which may also be a spreadsheet's serial date."""
    return _time(text, info) if (serial := serial_date(text, _reading(info).timezone)) is None else serial


def parsed_flag(text: str) -> bool:
    if text.strip().lower() not in _FLAGS:
        raise ValueError("expected true or false")
    return _FLAGS[text.strip().lower()]


Name = Annotated[str, AfterValidator(_name), WithJsonSchema({"type": ["string", "integer"], "minLength": 1})]
Time = Annotated[int, BeforeValidator(_time), WithJsonSchema({"type": ["string", "number"]})]
Date = Annotated[int, BeforeValidator(_date)]
Score = float | None
Flag = Annotated[bool, BeforeValidator(parsed_flag)]


class _Event(BaseModel):
    """The optional fields that every event has."""

    model_config = ConfigDict(defer_build=True)

    time: Time | None = Field(
        None, description="ISO 8601, or Unix seconds, ms, µs or ns. No zone means --timezone, or UTC."
    )
    stream: Name = DEFAULT_STREAM
    id: Name | None = Field(
        None, description="With the same parties as a recent event of this id: a repeat, or a match's correction."
    )


class Edge(_Event):
    """An edge from one account to another."""

    source: Name
    target: Name


Side = Name | Annotated[list[Name], Field(min_length=1, max_length=MAX_LINEUP)]


class _Contest(_Event):
    """The optional fields of a match or a race."""

    context: Name | None = Field(None, description="A surface, map or track that suits some competitors.")
    status: str | None = Field(None, description="scheduled, in-play, final or void. Without it, a result is final.")
    competition: Name | None = None
    season: Name | None = None


class Win(_Contest):
    """A match, given by its winner and loser. A list is a line-up."""

    winner: Side
    loser: Side


class Match(_Contest):
    """A match, given by its teams and their scores. A list is a line-up."""

    home: Side
    away: Side
    home_score: Score = Field(description="Null for a fixture that has not been played.")
    away_score: Score
    neutral: Flag = False


class Race(_Contest):
    """A whole race."""

    event: Name | None = None
    ranking: list[Name | list[Name]] = Field(description="The winner first. An inner list is a tie.")


class Starter(_Contest):
    """One starter in a race. The starters of a race share its `event`, and are sent together."""

    event: Name
    competitor: Name
    position: float | str | None = Field(description="Null, or a word such as DNF, for one who was not placed.")
    team: Name | None = None
    status: str | None = Field(None, description="finished, why the starter did not, or the race's status.")


Event = Edge | Win | Match | Race | Starter


def folded(name: str) -> str:
    """Returns `name` without case, or a leading @ or #."""
    return re.sub(r"^[@#](?=.)", "", name).casefold()
