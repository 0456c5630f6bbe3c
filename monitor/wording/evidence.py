"""An alert's exhibit, with names and a title."""

from typing import Literal

import numpy as np

from shiftwatch.connectors.wire.records import Evidence, Example, Party
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.arrays import Floats, Ints
from shiftwatch.core.live.findings import Exhibit
from shiftwatch.core.names import NameTable

RESULTS: tuple[Literal["drew"], Literal["won"], Literal["lost"]] = ("drew", "won", "lost")
"""By outcome."""
_TITLES = {
    ("share", "target"): ("Share of edges that went to {name}", "Sent it most"),
    ("share", "source"): ("Share of edges that {name} sent", "Got most from it"),
    ("established", "target"): (
        "Share of edges that went to accounts that already had {degree} or more",
        "Received most",
    ),
    ("established", "source"): ("Share of edges sent by accounts that had already sent {degree} or more", "Sent most"),
    ("newcomers", "target"): ("Share of edges that went to accounts never seen before", "Some of those accounts"),
    ("newcomers", "source"): ("Share of edges sent by first-time accounts", "Some of those accounts"),
    ("volume", "target"): ("Edges an hour, against what is usual", "Received most"),
    ("rating", "team"): ("The rating of {name}, match by match", ""),
    ("home_advantage", None): ("Share of the points that home sides took", ""),
    ("draw", None): ("Share of matches that were drawn", ""),
}


def evidence(exhibit: Exhibit, names: NameTable) -> Evidence:
    title, parties_title = _TITLES[exhibit.measure, exhibit.role]
    found = Evidence(
        measure=exhibit.measure,
        title=title.format(name="" if exhibit.node is None else names[exhibit.node], degree=exhibit.degree),
        indices=exhibit.indices.tolist(),
        times=_times(exhibit.times),
        values=listed(exhibit.values),
        parties_title=parties_title,
        parties=[Party(name=names[node], events=count) for node, count in exhibit.parties],
        examples=[
            _example(dict(zip(exhibit.events, row, strict=True)), names)
            for row in zip(*exhibit.events.values(), strict=True)
        ],
    )
    if exhibit.usual:
        found["usual_low"], found["usual_high"] = map(listed, exhibit.usual)
    if exhibit.results:
        found["results"] = [RESULTS[outcome] for outcome in exhibit.results[0]]
        found["opponents"] = [names[team] for team in exhibit.results[1]]
    return found


def listed(values: Floats) -> list[float]:
    """To as many decimals as a chart can show."""
    return list((np.round(values.astype(np.float64), 4) + 0.0).tolist())


def _times(times: Ints) -> list[str | None]:
    """As `format_time` gives them."""
    texts = np.datetime_as_string(times.astype("datetime64[us]")).tolist()
    return [None if text == "NaT" else text.removesuffix(".000000") + "Z" for text in texts]


def _example(event: dict[str, float], names: NameTable) -> Example:
    found = Example(
        time=format_time(int(event["times"])), first=names[int(event["first"])], second=names[int(event["second"])]
    )
    if "outcomes" in event:
        found["result"], found["margin"] = (
            RESULTS[int(event["outcomes"])],
            None if np.isnan(event["margins"]) else round(event["margins"], 4),
        )
    return found
