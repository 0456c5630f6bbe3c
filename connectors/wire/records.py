"""The wire format of the records that Shiftwatch publishes."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, NotRequired

from pydantic_core import from_json
from typing_extensions import TypedDict

from shiftwatch.core.alert_kind import AlertKind, Severity
from shiftwatch.core.event_kind import ModelName

SCHEMA_VERSION: Literal[1] = 1
SEGMENT_START = re.compile(r'\{"schema": \d+, "type": "segment"')
"""Matches the start of an encoded segment record."""
SIDE_JOINER = "/"
"""Stands between the members of a line-up, where a side is given as one text."""
_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False)
_LINES_ENCODER = json.JSONEncoder(separators=("\n", ": "))


class Estimate(TypedDict):
    """A value with its 95% interval."""

    value: float
    low: float
    high: float


class Estimates(TypedDict, total=False):
    """A model's parameters. The tree has delta; the directed model, alpha to iota_out; Bradley-Terry, the rest."""

    delta: Estimate
    alpha: Estimate
    beta: Estimate
    gamma: Estimate
    xi: Estimate
    rho: Estimate
    delta_in: Estimate
    delta_out: Estimate
    iota_in: Estimate
    iota_out: Estimate
    home_advantage: Estimate
    draw: Estimate
    strengths: dict[str, Estimate]


class Goodness(TypedDict):
    """How well the papers' model fits, and why."""

    verdict: Literal["good", "rough", "poor"]
    reason: str


class Driver(TypedDict):
    """An account or team behind a change.

    For an account, `before` and `after` are its share of the edges. For a team, they are the share of points that it
    was forecast to take, and the share that it took.
    """

    name: str
    role: Literal["source", "target", "team"]
    before: float
    after: float
    events: int


class Rarity(TypedDict):
    """Roughly how often the stream gives an alert of this size. In a stream without times, `seconds` is null.

    `histories` is the same as a multiple of the history that was seen. Above 1, the rarity is extrapolated.
    """

    events: float
    seconds: float | None
    histories: NotRequired[float]


class Size(TypedDict):
    """An alert's size so far: its events, the number that would have been usual, and the accounts that took part."""

    events: int | None
    expected: float | None
    accounts: int | None


class Party(TypedDict):
    """An account or team, with its number of events."""

    name: str
    events: int


class Example(TypedDict):
    """An edge from `first` to `second`; or a match, with the first team's result and its margin.

    In a race, `first` is the starter, `second` is its team or empty, and `place` is null if it did not finish.
    """

    time: str | None
    first: str
    second: str
    id: NotRequired[str | None]
    fields: NotRequired[dict[str, str]]
    result: NotRequired[Literal["won", "drew", "lost"]]
    margin: NotRequired[float | None]
    place: NotRequired[float | None]


class Breakdown(TypedDict):
    """A value of a kept column, with its share of the stream's events before an alert, and of the alert's events."""

    field: str
    value: str
    before: float
    after: float


class Evidence(TypedDict):
    """The evidence for an alert: a measure around the change, the most active parties, and a few of the events.

    Each value covers the stretch from its own index and time to the next. A rating belongs to one match or race, and
    comes with its result or its place. A place is null for a starter who did not finish.
    """

    measure: Literal["share", "volume", "newcomers", "established", "mechanism", "rating", "home_advantage", "draw"]
    title: str
    indices: list[int]
    times: list[str | None]
    values: list[float]
    usual_low: NotRequired[list[float]]
    usual_high: NotRequired[list[float]]
    results: NotRequired[list[Literal["won", "drew", "lost"]]]
    opponents: NotRequired[list[str]]
    places: NotRequired[list[float | None]]
    acts: NotRequired[list[Example]]
    breakdown: NotRequired[list[Breakdown]]
    parties_title: str
    parties: list[Party]
    examples: list[Example]


class _Record(TypedDict):
    """The fields of every record."""

    schema: Literal[1]
    id: str
    stream: str
    model: ModelName
    corrections: NotRequired[int]


class _Alert(_Record):
    """The fields that changepoints and revisions share."""

    incident: str
    index: int
    interval: list[int]
    time: str | None
    interval_time: list[str | None]
    detected_index: int
    detected_time: str | None
    signals: list[str]
    before: Estimates
    after: Estimates
    drivers: list[Driver]
    top_accounts: NotRequired[list[Driver]]
    summary: str
    kind: NotRequired[AlertKind]
    severity: NotRequired[Severity]
    size: NotRequired[Size]
    members: NotRequired[list[str]]
    rarity: NotRequired[Rarity]
    evidence: NotRequired[Evidence]


class Changepoint(_Alert):
    """A detected change. An index is the number of events that the stream had accepted before that point."""

    type: Literal["changepoint"]
    opens_incident: bool


class Revision(_Alert):
    """An update to the changepoint `revises`: a better position and estimates, its end, or its withdrawal."""

    type: Literal["revision"]
    revises: str
    withdrawn: bool
    ended: NotRequired[bool]
    end_time: NotRequired[str | None]
    closes_incident: NotRequired[bool]


class Segment(_Record):
    """The model's estimates between two changepoints. Of the records with the same `start`, the latest holds."""

    type: Literal["segment"]
    start: int
    end: int
    start_time: str | None
    end_time: str | None
    closed: bool
    estimates: Estimates
    dispersion: dict[str, float]
    evidence_ratio: float
    fit: NotRequired[Goodness]
    mechanisms: NotRequired[dict[str, Estimate]]
    recent: NotRequired[Estimates]
    ratings: NotRequired[dict[str, Estimate]]
    team_ratings: NotRequired[dict[str, Estimate]]


class DeadLetter(TypedDict):
    """A rejected record. Its bytes are in `data` if they are UTF-8, and otherwise in `data_base64`."""

    schema: Literal[1]
    type: Literal["reject"]
    id: str
    position: str
    reason: str
    message: str
    data: NotRequired[str]
    data_base64: NotRequired[str]
    truncated: bool


Alert = Changepoint | Revision
Record = Changepoint | Revision | Segment


def encode(record: object) -> str:
    """Encodes a record as one line of ASCII JSON, so that no name can carry a terminal escape or a line separator."""
    return _ENCODER.encode(record).replace("\x7f", "\\u007f")


class Line(NamedTuple):
    """An encoded record or dead letter, with the fields that it is routed by."""

    type: str
    stream: str | None
    id: str
    text: str
    events: Mapping[str, str] | None = None
    """For an alert: the events behind it, in parts by key."""

    @staticmethod
    def of(record: Mapping[str, Any]) -> "Line":
        return Line(record["type"], record.get("stream"), record["id"], encode(record))

    @staticmethod
    def identified(kind: str, stream: str, now: int, body: str) -> "Line":
        """Builds a record from `body`, the JSON of its other fields. The id is a hash of `kind`, `now` and `body`."""
        record_id = _digest(f'["{kind}", {now}, {body}]')
        text = f'{{"schema": {SCHEMA_VERSION}, "type": "{kind}", "id": "{record_id}", {body[1:]}'
        return Line(kind, stream, record_id, text)


def is_warning(alert: Alert) -> bool:
    """Whether an alert is for people. A changepoint from a version without `severity` counts as one."""
    return alert.get("severity", "warning" if alert["type"] == "changepoint" else "info") == "warning"


def encode_each(texts: list[str]) -> list[str]:
    """The result of `encode` for each of some texts."""
    return _LINES_ENCODER.encode(texts).replace("\x7f", "\\u007f")[1:-1].splitlines()


def encode_members(encoded: Mapping[str, str]) -> str:
    """Encodes an object whose values are already encoded."""
    return "{" + ", ".join(f'"{name}": {text}' for name, text in encoded.items()) + "}"


def merged(*objects: str) -> str:
    """Merges encoded JSON objects into one, without parsing them."""
    return "{" + ", ".join(text[1:-1] for text in objects if text != "{}") + "}"


def parse_head(text: str) -> Any:
    """Parses a segment up to its estimates, or an alert without its estimates and evidence. Those may be long."""
    # A name cannot imitate these markers, since quotes within a name are escaped.
    is_segment = '"type": "segment"' in text[:40]
    cut = text.find(', "estimates": {' if is_segment else ', "evidence": {"measure": ')
    head = text if cut < 0 else text[:cut] + "}"
    start = head.find(', "before": {')
    end = head.find(', "drivers": [', start)
    return from_json(head[:start] + head[end:] if 0 < start < end else head, cache_strings="keys")


def identifier(*content: object) -> str:
    """Returns an id hashed from `content` alone, so that it is the same whenever and wherever it is made."""
    return _digest(encode(content))


def incident_identifier(stream: str, body: str) -> str:
    """The id of the incident that an alert with this encoded body opens."""
    return _digest(f'["incident", {encode(stream)}, {body}]')


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]
