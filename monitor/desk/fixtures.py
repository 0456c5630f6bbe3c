"""The matches of a stream that are scheduled or in play. They rate nobody."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from shiftwatch.core.native.state import Stateful
from shiftwatch.core.status import FINAL, VOID
from shiftwatch.core.units import HOUR, NO_TIME

MAX_FIXTURES = 20_000
"""Beyond this number, the fixtures that were heard of longest ago are dropped."""
_MAX_PER_PAIR = 100
_SAME_MATCH = 12 * HOUR
"""Without ids, two versions are of one match if their times are this close."""


@dataclass(frozen=True)
class Fixture:
    """A version of a match. Its sides are as in a batch."""

    id: str | None
    first: str
    second: str
    home: bool
    time: int
    status: int
    context: str | None
    competition: str | None
    season: str | None

    def is_replaced_by(self, later: "Fixture") -> bool:
        """Whether a later version, between the same sides, is of this match."""
        if self.id and later.id:
            return self.id == later.id
        if self.home and later.home and self.first != later.first:
            return False
        if NO_TIME in (self.time, later.time):
            return True
        # A match may be played later than it was scheduled.
        return abs(later.time - self.time) < _SAME_MATCH or (later.status == FINAL and later.time > self.time)


class Fixtures(Stateful):
    """The fixtures by their two sides, with the pair that was heard of last at the end."""

    _by_sides: dict[str, list[Fixture]]

    def __init__(self) -> None:
        self._by_sides = {}
        self.count = 0

    def __iter__(self) -> Iterator[Fixture]:
        return (fixture for own in self._by_sides.values() for fixture in own)

    def note(self, version: Fixture) -> None:
        """Takes the latest version of a match. One that is final or void only removes its fixture."""
        if not version.first:
            self._remove_id(version.id)
            return
        sides = "\0\0".join(sorted((version.first, version.second)))
        fixtures = self._by_sides.pop(sides, [])
        self.count -= len(fixtures)
        earlier = [fixture for fixture in fixtures if fixture.is_replaced_by(version)]
        if earlier:
            fixtures.remove(min(earlier, key=lambda fixture: abs(fixture.time - version.time)))
        if version.status not in (FINAL, VOID):
            fixtures.append(version)
        if fixtures:
            self._by_sides[sides] = fixtures[-_MAX_PER_PAIR:]
            self.count += len(self._by_sides[sides])
        while self.count > MAX_FIXTURES:
            self.count -= len(self._by_sides.pop(next(iter(self._by_sides))))

    def after_load(self) -> None:
        self.count = sum(map(len, self._by_sides.values()))

    def _remove_id(self, match_id: str | None) -> None:
        for fixture in [fixture for fixture in self if fixture.id == match_id]:
            self.note(replace(fixture, status=VOID))
