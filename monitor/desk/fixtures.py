"""The matches of a stream that are scheduled or in play. They rate nobody."""

from collections.abc import Iterator
from dataclasses import dataclass

from shiftwatch.core.native.state import Stateful
from shiftwatch.core.status import FINAL, VOID
from shiftwatch.core.units import DAY, HOUR, NO_TIME

MAX_FIXTURES = 20_000
"""Beyond this number, the fixtures that were heard of longest ago are dropped."""
_MAX_PER_KEY = 100
_SAME_FIXTURE = 12 * HOUR
"""Without ids, two fixtures between the same sides are one if their times are this close."""
_MAX_EARLY = 3 * DAY
"""Without ids, a result may be dated this long before its fixture, and any time after it."""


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

    @property
    def sides(self) -> str:
        return "\0\0".join(sorted((self.first, self.second)))

    def is_replaced_by(self, later: "Fixture") -> bool:
        """Whether a later version is of this match. With an id, one side may have been a placeholder."""
        if self.season and later.season and self.season != later.season:
            return False
        if self.id and later.id:
            shared = {self.first, self.second} & {later.first, later.second}
            return self.id == later.id and bool(shared or not later.first)
        if self.home and later.home and self.first != later.first:
            return False
        if NO_TIME in (self.time, later.time):
            return True
        is_over = later.status in (FINAL, VOID)
        return later.time > self.time - _MAX_EARLY if is_over else abs(later.time - self.time) < _SAME_FIXTURE


class Fixtures(Stateful):
    """The fixtures by their two sides, with the pair that was heard of last at the end."""

    _by_sides: dict[str, list[Fixture]]

    def __init__(self) -> None:
        self._by_sides = {}
        self._by_id: dict[str | None, list[Fixture]] = {}
        self.count = 0

    def __iter__(self) -> Iterator[Fixture]:
        return (fixture for own in self._by_sides.values() for fixture in own)

    def with_id(self, match_id: str | None) -> list[Fixture]:
        return self._by_id.get(match_id, [])

    def note(self, version: Fixture) -> bool:
        """Takes the latest version of a match. Returns whether it had a fixture. A final or void one leaves none."""
        candidates = self._by_sides.get(version.sides, []) + self.with_id(version.id)
        earlier = [fixture for fixture in candidates if fixture.is_replaced_by(version)]
        if earlier:
            self._remove(min(earlier, key=lambda own: (own.sides != version.sides, abs(own.time - version.time))))
        if version.status in (FINAL, VOID):
            return bool(earlier)
        own = self._by_sides[version.sides] = [*self._by_sides.pop(version.sides, []), version]
        self._index(version)
        for crowded in (own, self.with_id(version.id)):
            if len(crowded) > _MAX_PER_KEY:
                self._remove(crowded[0])
        if self.count > MAX_FIXTURES:
            self._remove(next(iter(self)))
        return bool(earlier)

    def after_load(self) -> None:
        self._by_id = {}
        self.count = 0
        for fixture in self:
            self._index(fixture)

    def _index(self, fixture: Fixture) -> None:
        self.count += 1
        if fixture.id:
            self._by_id.setdefault(fixture.id, []).append(fixture)

    def _remove(self, fixture: Fixture) -> None:
        self.count -= 1
        self._by_sides[fixture.sides].remove(fixture)
        if not self._by_sides[fixture.sides]:
            del self._by_sides[fixture.sides]
        if fixture.id:
            self._by_id[fixture.id].remove(fixture)
            if not self._by_id[fixture.id]:
                del self._by_id[fixture.id]
