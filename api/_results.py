"""The types of results. At run time they are plain dictionaries."""

from typing_extensions import TypedDict

from shiftwatch.connectors.wire.records import Driver, Estimates
from shiftwatch.core.event_kind import ModelName


class _Result(TypedDict):
    stream: str
    model: ModelName
    method: str
    events: int
    warnings: list[str]


class _Change(TypedDict):
    index: int
    interval: list[int]
    time: str | None
    interval_time: list[str | None]
    p_value: float | None
    signals: list[str]
    drivers: list[Driver]
    top_accounts: list[Driver]
    summary: str


class _Stretch(TypedDict):
    start: int
    end: int
    start_time: str | None
    end_time: str | None
    estimates: Estimates


class Detection(_Result):
    """What `detect` returns."""

    changepoints: list[_Change]
    segments: list[_Stretch]


class Fitted(_Result):
    """What `fit` returns."""

    estimates: Estimates
