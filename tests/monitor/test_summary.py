import numpy as np

from shiftwatch.core.live.findings import Finding
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import Driver, Estimate, Fit, Position
from shiftwatch.monitor.wording.summary import summary


def league_summary(signals, old, new):
    names = NameTable()
    names.ids((np.frombuffer(b"Leeds", np.uint8).copy(), np.array([0, 5])), 1)
    before, after = (Fit({"home_advantage": Estimate(value, value - 1, value + 1)}) for value in (old, new))
    return summary(
        Finding(Position(0, 0, 0), 0, signals, [Driver(0, "team", 0.4, 0.8, 30, True)]), before, after, names
    )


def test_home_advantage_is_told_as_a_share_of_wins():
    assert league_summary(["home_advantage"], 0.85, 0.0) == (
        "Home advantage faded: between equal teams, the home side went from 70% to 50% of wins."
    )


def test_a_signal_that_barely_moved_gives_way_to_one_that_did():
    assert league_summary(["home_advantage", "strengths"], 0.98, 0.981) == (
        "Leeds rose: won 80% of 30 matches, where 40% was expected."
    )
