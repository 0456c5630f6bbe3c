"""Every stream that this worker can answer for: its own, and on Kafka those of the rest of its group."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.core.arrays import Array
from shiftwatch.core.results import NO_TIME
from shiftwatch.core.roster import Roster
from shiftwatch.monitor.service import portraits
from shiftwatch.monitor.service.board import Board
from shiftwatch.monitor.service.portraits import Portrait, Standing, View
from shiftwatch.monitor.streams import pictures
from shiftwatch.monitor.streams.router import Router
from shiftwatch.monitor.streams.told import Told

if TYPE_CHECKING:
    from shiftwatch.monitor.service.gallery import Gallery

Order = Literal["name", "changed", "notable", "size"]
_ORDERS: dict[Order, tuple[str, ...]] = {
    "name": (),
    "changed": ("alerted", "changed"),
    "notable": ("open", "alerted", "changed", "events"),
    "size": ("events",),
}
_COLUMNS = pa.schema(
    {"name": pa.large_string(), "events": pa.int64(), "alerted": pa.bool_(), "changed": pa.int64(), "open": pa.bool_()}
)
# A choice among many streams is kept for this many times as long as it took to make, so that looking stays cheap.
_SLOW_SECONDS, _KEPT_FOR, _MOST_KEPT = 0.02, 30, 100
_SPARK_SECONDS, _MOST_SPARKS = 5.0, 2000


class Directory:
    def __init__(self, routers: Callable[[], list[Router]], board: Board) -> None:
        self.routers, self.board = routers, board
        self.gallery: Gallery | None = None
        self._chosen: dict[object, tuple[float, list[str], int]] = {}
        self._sparks: dict[str, tuple[float, int, View | None]] = {}

    def names(self, order: Order, start: int, limit: int, search: str = "", own: bool = False) -> tuple[list[str], int]:
        """A page of the names that hold `search`, and how many there are."""
        began, asked = time.monotonic(), (order, start, limit, search, own)
        if (kept := self._chosen.get(asked)) and began < kept[0]:
            return kept[1:]
        parts = [part for router in self.routers() for part in _tables_of(router)]
        table = pa.concat_tables(
            [_COLUMNS.empty_table(), *parts, *(self.gallery.tables() if self.gallery and not own else ())]
        )
        if search:
            table = table.filter(pc.match_substring(table["name"], search, ignore_case=True))
        keys = [*((name, "descending") for name in _ORDERS[order]), ("name", "ascending")]
        rows = pc.select_k_unstable(table, min(start + limit, len(table)), keys)[start:] if start < len(table) else []
        names = list(dict.fromkeys(table["name"].take(rows).to_pylist())) if len(rows) else []
        if (taken := time.monotonic() - began) > _SLOW_SECONDS and len(table) > 10_000:
            kept_before = self._chosen if len(self._chosen) < _MOST_KEPT else {}
            self._chosen = kept_before | {asked: (began + _KEPT_FOR * taken, names, len(table))}
        return names, len(table)

    def overviews(self, names: list[str]) -> list[View]:
        found, board = dict[str, View](), self.board
        for router in self.routers():
            awake = [stream for name in names if (stream := router.awake.get(name))]
            current = board.current(awake)
            for s in awake:
                found[s.name] = portraits.overview(
                    s.name, s.model, s.events, current.get(s.name), board.rate(s.name), s.publisher.told
                )
            for name, segment in board.current_of_small(router, [name for name in names if name not in found]).items():
                found[name] = portraits.overview(
                    name, segment["model"], segment["end"], segment, board.rate(name), Told()
                )
        if self.gallery:
            found |= {name: shown for name in names if name not in found and (shown := self.gallery.overview(name))}
        return [found[name] for name in names if name in found]

    def spark(self, name: str, events: int) -> View | None:
        """It is drawn again only when the stream has grown, and then not at every look."""
        if (kept := self._sparks.get(name)) and (kept[1] == events or time.monotonic() < kept[0]):
            return kept[2]
        with self.board.changing():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            drawn = pictures.spark(stream.watchers, stream.intake.names) if stream else None
        if not stream and self.gallery and (portrait := self.gallery.portrait(name)):
            drawn = portrait.picture["spark"]
        kept_before = self._sparks if len(self._sparks) < _MOST_SPARKS else {}
        kept_before[name], self._sparks = (time.monotonic() + _SPARK_SECONDS, events, drawn), kept_before
        return drawn

    def portrait(self, name: str) -> Portrait | None:
        for router in self.routers():
            with self.board.changing():
                stream = router.stream(name)
            if stream:
                segment = self.board.current([stream]).get(name)
                with self.board.changing():
                    return Portrait.of(stream, segment, self.board.rate(name))
        return self.gallery.portrait(name) if self.gallery else None

    def forecast(self, name: str, first: str, second: str, home: bool) -> tuple[float, float, float]:
        with self.board.changing():
            stream = next(filter(None, (router.stream(name) for router in self.routers())), None)
            if forecaster := stream and stream.forecaster():
                return forecaster.forecast(first, second, home)
        portrait = self.gallery.portrait(name) if self.gallery and not stream else None
        if not (stream or portrait):
            raise LookupError("There is no such stream.")
        if portrait and portrait.forecaster:
            return portrait.forecaster.forecast(first, second, home)
        if stream and stream.model == "bradley-terry":
            raise LookupError("This league's ratings have failed, and are off until the next start; see /v1/status.")
        if portrait and portrait.overview["model"] == "bradley-terry":
            raise LookupError("The group's view topic has no ratings of this league; ask the worker that holds it.")
        raise ValueError("This stream is of edges, so it has no forecasts.")


def table_of_awake(standings: Mapping[str, Standing]) -> pa.Table:
    columns = list(zip(*standings.values(), strict=True)) or [()] * 4
    return pa.table([list(standings), *map(list, columns)], _COLUMNS)


def table_of_small(names: pa.Array, events: Array) -> pa.Table:
    no = np.zeros(len(events), np.bool_)
    return pa.table([names, events.astype(np.int64), no, np.full(len(events), NO_TIME), no], _COLUMNS)


def small_of(roster: Roster) -> pa.Table:
    """It needs no lock: names are only ever added, and before their rows."""
    rows = roster.rows
    names = text_column(roster.names.text, roster.names.bounds[: len(rows) + 1])
    asleep = (rows["held"] > 0) & ~rows["awake"]
    return table_of_small(names.filter(asleep), rows["held"][asleep])


def _tables_of(router: Router) -> list[pa.Table]:
    awake = {stream.name: portraits.standing(stream) for stream in list(router.awake.values())}
    return [table_of_awake(awake), small_of(router.roster)]
