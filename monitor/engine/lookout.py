"""Tells which of a stream's queued matches may cause a record, so that those before it can be applied as one batch.

Any match may raise an alarm, so each is rehearsed. Whatever is not a plain new result counts as due. Only the moment
at which a queue is applied depends on this, and no record does.
"""

from collections import defaultdict
from itertools import count

import numpy as np

from shiftwatch.connectors.reading.known_shapes import PlainMatch
from shiftwatch.core.native.name_table import NameTable, fingerprints
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.signals.league.rehearsal import Rehearsal
from shiftwatch.monitor.desk.fixtures import Fixtures
from shiftwatch.monitor.engine.intake import Intake


class Lookout:
    """It serves while its stream keeps the same table of names, and forgets none."""

    def __init__(self, intake: Intake, fixtures: Fixtures, league: MatchLeague) -> None:
        self.names = intake.names
        self._competitors = _Numbers(intake.names)
        self._competitions = _Numbers(intake.labels["competition"])
        self._fixtures = fixtures
        self._league = league
        self.restart()

    def restart(self) -> None:
        """Starts a new queue, after the stream's last event."""
        self._rehearsal = Rehearsal(self._league)
        self._competitors.update()
        self._competitions.update()
        self._newcomers: defaultdict[str, int] = defaultdict(count(self.names.count).__next__)
        self._ids: set[str] = set()
        league = self._league
        self._keys = np.sort(league.buffer.get("keys", league.oldest_index, league.now))

    def is_due(self, match: PlainMatch) -> bool:
        """Takes the next match. Once it has returned True, the queue must be applied."""
        competition = self._competitions.known.get(match.competition.lower()) if match.competition else -1
        if competition is None or (match.id and self._may_be_version(match.id, bool(match.competition))):
            return True
        known = self._competitors.known
        sides = [
            [known[name] if name in known else self._newcomers[name] for name in map(str.lower, side)]
            for side in match.sides
        ]
        return self._rehearsal.is_due(sides, match.result, match.time, competition + 1)

    def _may_be_version(self, match_id: str, has_competition: bool) -> bool:
        """Whether a queued or buffered match has this id, or a fixture that would give it a competition."""
        if match_id in self._ids or (self._fixtures.with_id(match_id) and not has_competition):
            return True
        self._ids.add(match_id)
        text = np.frombuffer(bytearray(match_id.encode()), np.uint8)
        key = fingerprints(text, np.array([0, len(text)]))[0]
        return bool(self._keys[self._keys.searchsorted(key, "right") - 1] == key)


class _Numbers:
    """A table's names in lower case, with their numbers. For one name, a dictionary is far quicker than the table."""

    def __init__(self, table: NameTable) -> None:
        self.known: dict[str, int] = {}
        self._table = table
        self._count = 0

    def update(self) -> None:
        for number in range(self._count, self._table.count):
            self.known.setdefault(self._table[number].lower(), number)
        self._count = self._table.count
