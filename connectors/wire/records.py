"""The wire format of what Shiftwatch publishes."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, NotRequired

from typing_extensions import TypedDict

from shiftwatch.core.event_kind import ModelName

SCHEMA_VERSION: Literal[1] = 1
SEGMENT = re.compile(r'\{"schema": \d+, "type": "segment"')
"""How an encoded one starts."""
_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False)


class Estimate(TypedDict):
    """A value with its 95% interval."""

    value: float
    low: float
    high: float


class Estimates(TypedDict, total=False):
    """The tree has delta; the directed model, alpha to iota_out; Bradley-Terry, the rest."""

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


class Driver(TypedDict):
    """An account's share of the edges; or the share of points that a team was forecast, and that it took."""

    name: str
    role: Literal["source", "target", "team"]
    before: float
    after: float
    events: int


class Rarity(TypedDict):
    """About how often the stream gives something so large. Without times, `seconds` is null."""

    events: float
    seconds: float | None


class Party(TypedDict):
    name: str
    events: int


class Example(TypedDict):
    """An edge from `first` to `second`; or a match, with the first team's result and its margin."""

    time: str | None
    first: str
    second: str
    result: NotRequired[Literal["won", "drew", "lost"]]
    margin: NotRequired[float | None]


class Evidence(TypedDict):
    """A measure around the change, who did most, and a few of the events.

    Each value is of the stretch from its index and time to the next. A rating is of one match, and has its result.
    """

    measure: Literal["share", "volume", "newcomers", "established", "rating", "home_advantage", "draw"]
    title: str
    indices: list[int]
    times: list[str | None]
    values: list[float]
    usual_low: NotRequired[list[float]]
    usual_high: NotRequired[list[float]]
    results: NotRequired[list[Literal["won", "drew", "lost"]]]
    opponents: NotRequired[list[str]]
    parties_title: str
    parties: list[Party]
    examples: list[Example]


class _Record(TypedDict):
    schema: Literal[1]
    id: str
    stream: str
    model: ModelName


class _Alert(_Record):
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
    rarity: NotRequired[Rarity]
    evidence: NotRequired[Evidence]


class Changepoint(_Alert):
    """A change. An index counts the stream's accepted events before it."""

    type: Literal["changepoint"]
    opens_incident: bool


class Revision(_Alert):
    """A better position and estimates for the changepoint `revises`; or its end; or its withdrawal."""

    type: Literal["revision"]
    revises: str
    withdrawn: bool
    ended: NotRequired[bool]
    closes_incident: NotRequired[bool]


class Segment(_Record):
    """Estimates between changepoints. Of the records with one `start`, the latest holds."""

    type: Literal["segment"]
    start: int
    end: int
    start_time: str | None
    end_time: str | None
    closed: bool
    estimates: Estimates
    dispersion: dict[str, float]
    evidence_ratio: float
    recent: NotRequired[Estimates]
    ratings: NotRequired[dict[str, Estimate]]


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
    """One line of ASCII, so that no name can carry a terminal escape or a line separator."""
    return _ENCODER.encode(record).replace("\x7f", "\\u007f")


class Line(NamedTuple):
    """An encoded record or dead letter, with what it is routed by."""

    type: str
    stream: str | None
    id: str
    text: str

    @staticmethod
    def of(record: Mapping[str, Any]) -> "Line":
        return Line(record["type"], record.get("stream"), record["id"], encode(record))

    @staticmethod
    def identified(kind: str, stream: str, now: int, body: str) -> "Line":
        """A record, from the rest of it, which is encoded already."""
        own = _digest(f'["{kind}", {now}, {body}]')
        return Line(kind, stream, own, f'{{"schema": {SCHEMA_VERSION}, "type": "{kind}", "id": "{own}", {body[1:]}')


def merged(*objects: str) -> str:
    """Encoded objects as one."""
    return "{" + ", ".join(text[1:-1] for text in objects if text != "{}") + "}"


def head_of(text: str) -> Any:
    """A segment without its estimates, or an alert without its evidence. Those may be long."""
    # Within a name, these quotes would be escaped.
    is_segment = '"type": "segment"' in text[:40]
    cut = text.find(', "estimates": {' if is_segment else ', "evidence": {"measure": ')
    return json.loads(text if cut < 0 else text[:cut] + "}")


def identifier(*content: object) -> str:
    """From the content alone, so that a record has the same id whenever and wherever it is made."""
    return _digest(encode(content))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]
