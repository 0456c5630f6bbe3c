"""The types of results. At run time they are plain dictionaries."""

from typing import NotRequired

from typing_extensions import TypedDict

from shiftwatch.connectors.wire.records import Driver, Estimate, Estimates, Goodness
from shiftwatch.core.event_kind import ModelName


class _Result(TypedDict):
    """The fields that the results of `detect` and `fit` share."""

    stream: str
    model: ModelName
    method: str
    events: int
    warnings: list[str]
    fit: NotRequired[Goodness]


class _Change(TypedDict):
    """A changepoint that `detect` found."""

    index: int
    interval: list[int]
    time: str | None
    interval_time: list[str | None]
    p_value: float | None
    signals: list[str]
    drivers: list[Driver]
    top_accounts: list[Driver]
    summary: str


class _Segment(TypedDict):
    """The events between two changepoints, with the model's estimates for them."""

    start: int
    end: int
    start_time: str | None
    end_time: str | None
    estimates: Estimates
    fit: Goodness
    mechanisms: NotRequired[dict[str, Estimate]]


class _Evidence(TypedDict):
    """The search's statistic for a change at one place."""

    index: int
    time: str | None
    value: float


class Detection(_Result):
    """The result of `detect`: a history's changepoints, and the segments between them."""

    changepoints: list[_Change]
    segments: list[_Segment]
    evidence: list[_Evidence]


class Fitted(_Result):
    """The result of `fit`: the model's estimates for a whole history."""

    estimates: Estimates
    ranks: NotRequired[dict[str, dict[str, int]]]
    mechanisms: NotRequired[dict[str, Estimate]]
