"""Forecasts a league's next match from its ratings."""

import unicodedata
from dataclasses import dataclass

import pyarrow as pa

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.core.detectors.form.detector import FormDetector
from shiftwatch.core.models.ratings import kalman, ordered_logit
from shiftwatch.core.models.ratings.forecast import match_chances
from shiftwatch.core.native.arrays import State, Table, columns_of, table_of
from shiftwatch.core.native.name_table import NameTable

_TABLES = {"teams": kalman.TEAM, "league": kalman.LEAGUE, "link": ordered_logit.LINK}


@dataclass(frozen=True)
class Forecaster:
    """The ratings and names that a forecast needs. It can be saved, so any worker can forecast for any league.

    `teams` and `league` are the Kalman filter's state, and `link` holds the ordered logit's parameters. Those three
    field names are stored keys.
    """

    names: NameTable
    time: int
    teams: Table
    league: Table
    link: Table

    @staticmethod
    def of(form: FormDetector, names: NameTable) -> "Forecaster":
        return Forecaster(names, form.buffer.time(form.now, form.now), form.teams, form.league, form.link)

    def ids(self, names: list[str]) -> list[int]:
        """Returns the ids of these teams, with UNKNOWN for a name that is not known. No name is added."""
        return list(self.names.ids(text_buffers(pa.array(names, pa.string())), 0).tolist())

    def forecast(self, first: str, second: str, home: bool) -> tuple[float, float, float]:
        """The chances of a win for the first, a draw, and a win for the second, in a match played now."""
        names = [unicodedata.normalize("NFC", name.strip()) for name in (first, second)]
        ids = self.ids(names)
        for name, team in zip(names, ids, strict=True):
            if not 0 <= team < len(self.teams):
                raise LookupError(f"No team called {name} has played in this stream.")
        if ids[0] == ids[1]:
            raise ValueError("Expected two different teams.")
        return self.between(ids[0], ids[1], home)

    def between(self, first: int, second: int, home: bool) -> tuple[float, float, float]:
        """Like `forecast`, for two team ids."""
        win, loss = match_chances(self.teams[[first, second]], self.league, self.link, int(home), self.time)
        return win, max(1 - win - loss, 0.0), loss

    def save(self) -> State:
        return {"names": self.names.save(), "time": self.time} | {
            name: columns_of(getattr(self, name)) for name in _TABLES
        }

    @staticmethod
    def load(state: State) -> "Forecaster":
        (names := NameTable()).load(state["names"])
        return Forecaster(names, state["time"], *(table_of(kind, state[name]) for name, kind in _TABLES.items()))
