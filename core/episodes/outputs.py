"""What a stream publishes: alerts and segments, and their parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.native.arrays import Floats, Ids, Ints, Table
from shiftwatch.core.native.text import Text
from shiftwatch.core.results import Driver, Finding, Fit, Strengths
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME

Verdict = Literal["new", "revised", "withdrawn", "ended", "settled", "overtaken"]
"""An alert's status.

`withdrawn` was a false alarm, `ended` was real and is over, `settled` is the new normal, and `overtaken` has given way
to a larger change, which has its own alert.
"""


@dataclass(frozen=True)
class Rarity:
    """An alert's return period: roughly how many events, and seconds, pass between peaks as large in this stream."""

    events: float
    seconds: float | None
    histories: float
    """The same, as a multiple of the history that was seen. Above 1 it is extrapolated."""
    rare: bool = False
    """Whether the alert is rare enough for people."""


@dataclass(frozen=True)
class EpisodeFacts:
    """The counts that describe a temporary episode. It had `events` of the stream's `among` events, in `seconds`."""

    events: int
    among: int
    seconds: float | None
    usual: float = 0.0
    """The number of events that would have been usual."""
    parties: int | None = None
    """The number of distinct accounts that took part, unless they were too many to count."""
    peak: float | None = None
    """The largest share of the edges, or the most edges in an hour."""
    end: int = NO_TIME
    """The time up to which these counts run. In an ending, that is when the episode stopped."""
    details: Mapping[str, float] = field(default_factory=dict)
    """Those of the signal's latest reading."""


Measure = Literal["share", "volume", "newcomers", "established", "mechanism", "rating", "home_advantage", "draw"]


@dataclass(frozen=True, kw_only=True)
class EventsBehind:
    """The first of an alert's edges that are in the buffer, as columns. `kept` has their ids and kept columns."""

    indices: Ints
    times: Ints
    first: Ids
    second: Ids
    kept: Text
    kept_during: Text
    """A sample from all of those edges."""
    kept_before: Text
    """A sample from the stream's edges before them."""


@dataclass(frozen=True)
class Evidence:
    """An alert's chart and examples: a measure around the change, and some of the events behind it.

    `values[k]` covers the bin from `indices[k]` to `indices[k + 1]`, and `times` are the timestamps of those
    boundaries. A rating has one index, time and value for each match instead.
    """

    measure: Measure
    title: str
    """The chart's title, in which {name} stands for the name of `node`."""
    indices: Ints
    times: Ints
    values: Floats
    events: Mapping[str, list[Any]] = field(default_factory=dict)
    """As columns of the event buffer: a few example edges, or the matches behind it."""
    node: int | None = None
    parties_title: str = ""
    parties: tuple[tuple[int, int], ...] = ()
    """The ids that were in the most events, each with its count."""
    usual: tuple[Floats, Floats] | None = None
    """The low and the high end of the usual values."""
    results: tuple[Ints, Ids] | None = None
    """For each match: the team's outcome, and the line-up that it faced."""
    places: Floats | None = None
    """For each race: the competitor's finishing place, which is 0 if it did not finish."""
    acts: Table | None = None
    """For a chart of who acted when: some edges, as rows of `readings.EDGE`."""
    acts_kept: Text | None = None
    """Their ids and kept columns."""
    examples_kept: Text | None = None
    behind: EventsBehind | None = None


@dataclass(frozen=True, kw_only=True)
class Alert:
    """A new changepoint, or an update to the earlier alert with the same `key`. Only the tracker makes one."""

    verdict: Verdict
    key: str
    detector: str
    kind: AlertKind
    subject: Driver | None
    """The account or team that it is about. It is the same one in every update."""
    finding: Finding
    time: int
    interval_times: tuple[int, int]
    now: Moment
    before: Fit = field(default_factory=Fit)
    after: Fit = field(default_factory=Fit)
    rarity: Rarity | None = None
    """None for an alert that should notify people however often it comes."""
    facts: EpisodeFacts | None = None
    evidence: Evidence | None = None
    alone: bool = False
    """Whether it opens an incident of its own, whatever else is going on."""
    members: tuple[int, ...] = ()
    """If it is about a set of accounts: their ids, surest first."""
    consequence: str = ""
    """A sentence for the end of its summary, on what follows from it."""

    @property
    def closes(self) -> bool:
        """Whether this is the last update for its key."""
        return self.verdict not in ("new", "revised")


@dataclass(frozen=True)
class Segment:
    """The events between two changes in the model, with the model's estimates for them."""

    start: Moment
    end: Moment
    now: Moment
    fit: Fit
    closed: bool
    recent: Fit | None = None
    """A fit of only the events since the last periodic segment."""
    dispersions: Mapping[str, float] = field(default_factory=dict)
    evidence_ratio: float = 0.0
    """The scan's largest statistic divided by its threshold."""
    ratings: Strengths | None = None
    """The competitors who have not stopped, as they are `now`."""
    team_ratings: Strengths | None = None
    """The same for the teams that the starters in races belong to."""


@dataclass(frozen=True)
class Rerun:
    """What a stream's detectors found when they ran again, after the event at `index` was corrected or taken back."""

    now: Moment
    index: int
    parties: frozenset[int]
    """The ids of that event's competitors."""
    alerts: list[Alert]
    """Those that were raised after that event. They replace the ones that had been."""
    segments: list[Segment]
