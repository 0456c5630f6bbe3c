"""The teams that moved most across a change."""

import numpy as np

from shiftwatch.core.arrays import Table
from shiftwatch.core.comparison import forecast
from shiftwatch.core.comparison.matches import Matches
from shiftwatch.core.results import Driver

_MOST_DRIVERS = 3
# One team in 200 strays this far by chance.
_NOTABLE_Z = 2.8


def team_drivers(matches: Matches, forecasts: Table, lead: int | None = None) -> tuple[Driver, ...]:
    """The teams whose points strayed furthest from the forecasts, with `lead` first."""
    expected, taken = forecast.expected_points(forecasts), (matches.outcomes + 1) / 2
    teams = np.append(matches.first, matches.second)
    played = np.bincount(teams)
    before, after = (np.bincount(teams, np.append(points, 1 - points)) for points in (expected, taken))
    z = np.abs(after - before) / np.sqrt(np.bincount(teams, np.tile(expected * (1 - expected), 2)) + 1)
    order = [int(team) for team in np.argsort(-z, kind="stable")[:_MOST_DRIVERS] if played[team]]
    if lead is not None and lead < len(played) and played[lead]:
        order = [lead, *(team for team in order if team != lead)][:_MOST_DRIVERS]
    return tuple(
        Driver(
            team,
            "team",
            float(before[team] / played[team]),
            float(after[team] / played[team]),
            int(played[team]),
            bool(team == lead or z[team] > _NOTABLE_Z),
        )
        for team in order
    )
