import numpy as np
import pytest

from shiftwatch.core.models.bradley_terry.drivers import confirmed_signals, driver_of
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import Finding, Position, ResultCounts, TeamRun
from shiftwatch.core.signals.league.sentences import league_words

USUAL, EMPTY_GROUNDS = ResultCounts(1000, 300, 1000, 450, 250), ResultCounts(200, 58, 200, 70, 72)


def words(signal, run=None, results=(USUAL, EMPTY_GROUNDS)):
    names = NameTable()
    names.ids((np.frombuffer(b"Leeds", np.uint8).copy(), np.array([0, 5])), 1)
    drivers = (driver_of(0, run, True),) if run else ()
    return league_words(Finding(Position(0, 0, 0), 0, (signal,), drivers, results=results), names)


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (
            TeamRun(0, 1, 16, 9.2, 5.0, 2, 11),
            "Leeds fell: won 0, drew 1 and lost 16 of 17 matches, where about 5 defeats would have been usual. "
            "From 2nd to 11th in the ratings.",
        ),
        (
            TeamRun(9, 0, 1, 4.4, 3.0, 21, 21),
            "Leeds had a strong run: won 9, drew 0 and lost 1 of 10 matches, where about 4 wins would have been "
            "usual. It is 21st in the ratings.",
        ),
        (
            TeamRun(9, 0, 1, 4, 4, None, 3),
            "Leeds joined: won 9, drew 0 and lost 1 of 10 matches, and stands 3rd in the ratings.",
        ),
    ],
)
def test_a_team_is_told_by_its_record_and_its_place(run, expected):
    assert words("strengths", run) == expected


def test_a_sport_without_draws_hears_of_none():
    assert "won 9 and lost 1 of" in words("strengths", TeamRun(9, 0, 1, 4, 6), [ResultCounts(50, 0, 50, 30, 20)])


def test_a_move_in_home_advantage_is_not_told_as_one_in_draws():
    assert confirmed_signals(["draw"], USUAL, EMPTY_GROUNDS) == ("home_advantage",)
    assert words("home_advantage") == (
        "Home advantage faded: home sides won 35% and lost 36% of 200 matches, against 45% and 25% before."
    )
