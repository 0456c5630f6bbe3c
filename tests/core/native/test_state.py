from collections import Counter, deque
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
import pytest

from shiftwatch.core.native.arrays import Floats, Table, row_type
from shiftwatch.core.native.state import ById, Id, IdColumns, Renumbering, Stateful, WeakId, loaded, saved
from shiftwatch.core.results import Driver, RaceRun, TeamRun
from shiftwatch.monitor.state.serialization import pack, unpack

PEAK = row_type(size=np.float64, owner=np.int64)


class Visit(NamedTuple):
    time: int
    guest: Id


@dataclass(frozen=True)
class Party:
    host: Id
    visits: deque[Visit]
    span: tuple[int, float]


class Tally(Stateful):
    count: int

    def __init__(self, count=0):
        self.count = count


class Example(Stateful):
    LIMIT: ClassVar[int] = 3
    party: Party | None
    parties: dict[Id, Party]
    friends: set[Id]
    counts: Counter[str]
    last: WeakId
    levels: Annotated[Floats, ById(first_row=1)]
    peaks: Annotated[Table, PEAK, IdColumns(("owner",), weak=True)]
    _tally: Tally | None

    def __init__(self, tally=None):
        self.setting = "not stored"
        self.party = None
        self.parties = {}
        self.friends = set()
        self.counts = Counter()
        self.last = -1
        self.levels = np.zeros(1)
        self.peaks = np.zeros(0, PEAK)
        self._tally = tally


def example():
    made = Example(Tally(5))
    made.party = Party(4, deque([Visit(100, 6)]), (1, 0.5))
    made.parties = {8: Party(2, deque(), (2, float("inf")))}
    made.friends = {6, 2}
    made.counts = Counter(a=2)
    made.last = 3
    made.levels = np.array([9.0, 0.0, 0.1, 0.2, 0.3, 0.4])
    made.peaks = np.array([(1.0, 4), (2.0, 5), (3.0, 99), (0.0, -1)], PEAK)
    return made


def restored(original, into):
    into.load(unpack(pack(original.save())))
    return into


def test_the_stored_keys_are_the_declared_fields():
    assert list(example().save()) == ["party", "parties", "friends", "counts", "last", "levels", "peaks", "tally"]


def test_every_field_comes_back_with_its_type():
    original = example()
    again = restored(original, Example(Tally()))
    for name in ("party", "parties", "friends", "counts", "last", "levels", "peaks"):
        assert type(getattr(again, name)) is type(getattr(original, name))
        assert np.all(getattr(again, name) == getattr(original, name))
    assert (again.party.visits[0].guest, again.counts["b"], again._tally.count) == (6, 0, 5)


def test_a_part_that_depends_on_a_setting_follows_this_run():
    assert restored(example(), Example())._tally is None
    assert restored(Example(), Example(Tally(7)))._tally.count == 7


def test_a_missing_key_is_an_error_and_not_a_default():
    state = example().save()
    del state["friends"]
    with pytest.raises(KeyError, match="friends"):
        Example().load(state)


def test_renumbering_keeps_the_ids_in_use_and_drops_the_weak_ones():
    made = example()
    renumbering = Renumbering.keeping(np.arange(10) == 0, made.referenced_ids())
    made.renumber(renumbering)
    assert renumbering.kept.tolist() == [0, 2, 4, 6, 8]
    assert (made.party.host, list(made.party.visits), made.friends) == (2, [Visit(100, 3)], {1, 3})
    assert {key: party.host for key, party in made.parties.items()} == {4: 1}
    assert (made.last, made.peaks["owner"].tolist()) == (-1, [2, -1, -1, -1])
    assert made.levels.tolist() == [9.0, 0.0, 0.2, 0.4, 0.0, 0.0]


@pytest.mark.parametrize("run", [None, TeamRun(3, 2, 1, 2.5, 2.0), RaceRun(1.5, 7.0)])
def test_a_field_that_holds_one_of_several_classes_keeps_its_class(run):
    driver = Driver(1, "team", 0.2, 0.6, 6, True, run)
    assert loaded(Driver, unpack(pack(saved(Driver, driver)))) == driver


def test_a_field_that_cannot_be_stored_is_refused_by_its_type():
    class Odd(Stateful):
        number: complex

    with pytest.raises(TypeError, match="complex"):
        Odd().save()
