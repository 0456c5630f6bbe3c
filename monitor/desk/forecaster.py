"""Forecasts: those that were made before each match or race, and those that are asked for by name."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.event_kind import MAX_LINEUP
from shiftwatch.core.models.ratings import outlook
from shiftwatch.core.models.ratings.outlook import Outlook
from shiftwatch.core.native.name_table import NO_NAME, NameTable
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.race_league import RaceLeague
from shiftwatch.monitor.records.evidence import side_name


class Forecast(NamedTuple):
    """The first side's chances of a win and a loss, as they were before the match at index `place`."""

    stream: str
    place: int
    time: int
    first: str
    second: str
    win: float
    loss: float


class RaceForecast(NamedTuple):
    """Each starter's name, strength and chance of winning, as they were before the race at index `place`."""

    stream: str
    place: int
    time: int
    event: str | None
    starters: list[tuple[str, float, float]]


def match_forecasts(stream: str, form: MatchLeague, names: NameTable, start: int) -> list[Forecast]:
    """Returns the forecasts that were made before each match from `start` on."""
    chances, get = form.chances(start, form.now), form.buffer.get
    sides = (
        [side_name(side, names) for side in own.tolist()] for own in get("lineups", start, form.now).swapaxes(0, 1)
    )
    columns = get("stamps", start, form.now).tolist(), *sides, chances["win"].tolist(), chances["loss"].tolist()
    return [Forecast(stream, *row) for row in zip(range(start, form.now), *columns, strict=True)]


def race_forecasts(
    stream: str, races: RaceLeague, names: NameTable, events: Sequence[str | None]
) -> list[RaceForecast]:
    """Returns the forecasts that were made before the latest races, which are named `events`. Favourites come first."""
    forecasts = []
    for index, event in enumerate(events, races.now - len(events)):
        traced, ids = races.traced(index, index + 1), races.buffer.column("competitors", index, index + 1)
        starters = zip(
            map(names.__getitem__, ids.tolist()), traced["strength"].tolist(), traced["win"].tolist(), strict=True
        )
        time = int(races.buffer.get("stamps", index, index + 1)[0])
        forecasts.append(RaceForecast(stream, index, time, event, sorted(starters, key=lambda own: (-own[1], own[0]))))
    return forecasts


@dataclass(frozen=True)
class Forecaster:
    """An outlook with its names.

    `field` holds the starters of the last race. It is empty for matches.
    """

    names: NameTable
    outlook: Outlook
    field: tuple[int, ...] = ()

    @staticmethod
    def of(rater: MatchLeague | RaceLeague, names: NameTable, time: int) -> "Forecaster":
        """`time` is that of the next match, if it is known."""
        if isinstance(rater, MatchLeague):
            tables = rater.teams, rater.offsets, rater.league, rater.link[0], rater.competitions
            return Forecaster(names, outlook.of_matches(*tables, time))
        field = rater.buffer.column("competitors", rater.now - 1, rater.now)
        found = outlook.of_races(rater.tables, rater.offsets, rater.now)
        return Forecaster(names, found, tuple(field[~rater.buffer.forgotten(field.astype(np.int64))].tolist()))

    @property
    def contexts(self) -> list[int]:
        """The contexts that have had results, the most widely played first."""
        ids, counts = np.unique(self.outlook.offsets["context"], return_counts=True)
        return [own for own in ids[np.argsort(-counts, kind="stable")].tolist() if not self.names.gone[own]]

    def match(
        self, first: Sequence[str], second: Sequence[str], home: bool, context: str | None = None, competition: int = 0
    ) -> tuple[float, float, float]:
        """The chances of a win for the first side, a draw, and a win for the second, if they met now.

        One who has no result yet is taken for a newcomer in the competition of this number.
        """
        if max(len(first), len(second)) > (1 if self.field else MAX_LINEUP):
            raise ValueError(f"Expected at most {1 if self.field else MAX_LINEUP} on a side.")
        ids = self._competitors([*first, *second], competition)
        if self.field:
            strengths = self.outlook.race(ids, self._context(context))[0]
            return (win := float(1 / (1 + np.exp(strengths[1] - strengths[0])))), 0.0, 1 - win
        win, loss = self.outlook.match(ids[: len(first)], ids[len(first) :], home, self._context(context))
        return win, max(1 - win - loss, 0.0), loss

    def race(self, competitors: Sequence[str], context: str | None = None) -> list[tuple[str, float, float]]:
        """Each starter's name, strength and chance of winning, favourites first. The default field is the last one."""
        if not self.field:
            raise ValueError("This stream is of matches; give first and second.")
        ids = self._competitors(competitors, 0) if competitors else list(self.field)
        columns = (column.tolist() for column in self.outlook.race(ids, self._context(context)))
        return sorted(zip(map(self.names.__getitem__, ids), *columns, strict=True), key=lambda own: (-own[1], own[0]))

    def ids(self, names: Sequence[str]) -> list[int]:
        """Returns the ids of these names, with UNKNOWN for one that is not known. No name is added."""
        cleaned = [unicodedata.normalize("NFC", name.strip()) for name in names]
        return list(self.names.ids(text_buffers(pa.array(cleaned, pa.string())), 0).tolist())

    def is_rated(self, competitor: int) -> bool:
        known = self.outlook.prospects["known"]
        return bool(0 <= competitor < len(known) and known[competitor])

    def knows_context(self, name: str | None) -> bool:
        return bool(name and self.ids([name])[0] in self.outlook.offsets["context"])

    def prospect_rows(self, names: Sequence[str], competition: int) -> list[int]:
        """Each competitor's row in the outlook, which for one without a result is that of a newcomer."""
        newcomers = self.outlook.constants.newcomers
        newcomer = len(self.outlook.prospects) - newcomers + (competition if competition < newcomers else 0)
        rows = [own if self.is_rated(own) else newcomer for own in self.ids(names)]
        if not newcomers and newcomer in rows:
            raise LookupError(f"{names[rows.index(newcomer)]} has not competed in this stream.")
        return rows

    def _competitors(self, names: Sequence[str], competition: int) -> list[int]:
        if len(set(names)) < max(len(names), 2):
            raise ValueError("Expected at least two competitors, and none of them twice.")
        return self.prospect_rows(names, competition)

    def _context(self, name: str | None) -> int:
        if not name:
            return NO_NAME
        if not self.knows_context(name):
            raise LookupError(f"No result in this stream has had the context {name}.")
        return self.ids([name])[0]


def rater_of(detectors: DetectorSet) -> MatchLeague | RaceLeague | None:
    """The detector that keeps the ratings of matches or of races, unless it has failed."""
    return detectors.find(MatchLeague) or detectors.find(RaceLeague)
