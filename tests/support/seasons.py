"""Simulated seasons, as the events of a results feed."""

from itertools import permutations

import numpy as np

from shiftwatch.core.units import DAY_SECONDS

START = 1_500_000_000


def season(rng, strengths, year, competition="league"):
    """Every team plays every other at home, over 270 days. `strengths` are by name."""
    pairs = rng.permutation(list(permutations(strengths, 2))).tolist()
    matches = []
    for k, (home, away) in enumerate(pairs):
        lead = 0.12 + (strengths[home] - strengths[away]) / 3
        goals = rng.poisson(1.3 * np.exp([lead, -lead])).tolist()
        time = START + (365 * year + 270 * k // len(pairs)) * DAY_SECONDS
        labels = {"id": f"{competition} {year} {k}", "time": time, "competition": competition, "season": str(year)}
        matches.append(labels | {"home": home, "away": away, "home_score": goals[0], "away_score": goals[1]})
    return matches


def clubs(count, spread=1.0):
    return {f"Club {k}": strength for k, strength in enumerate(np.linspace(spread, -spread, count))}


def as_fixtures(matches):
    return [{key: value for key, value in match.items() if not key.endswith("_score")} for match in matches]


def points_of(matches, points=(3, 1, 0)):
    totals = {}
    for match in matches:
        outcome = int(np.sign(match["home_score"] - match["away_score"]))
        totals[match["home"]] = totals.get(match["home"], 0) + points[1 - outcome]
        totals[match["away"]] = totals.get(match["away"], 0) + points[1 + outcome]
    return totals
