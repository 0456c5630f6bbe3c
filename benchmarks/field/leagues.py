"""What the monitor makes of one real league. Every label comes from a rule here."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.field.running import Columns, changepoints, cut, read, watched

HEADER = ["League", "Matches", "Alerts", "Turns", "Swaps", "Held up", "Log loss", "Best Elo"]
_LEARNING, _SEASON, _SOON, _SWAPS = 2000, 38, 20, 20
Careers = dict[int, tuple[np.ndarray, np.ndarray]]


def outcomes_of(league: Columns) -> np.ndarray:
    return np.sign(league["home_score"] - league["away_score"])


def careers(league: Columns) -> Careers:
    """Each team's places in the stream, and its points there: 1, a half or 0."""
    points, found = (1 + outcomes_of(league)) / 2, {}
    for team in np.union1d(league["home"], league["away"]).tolist():
        places = np.flatnonzero((league["home"] == team) | (league["away"] == team))
        found[team] = places, np.where(league["home"][places] == team, points[places], 1 - points[places])
    return found


def turns(teams: Careers) -> Iterator[tuple[int, bool, range]]:
    """Where a team's next 38 results and its last 38 differ by a quarter: the team, whether up, and those 38."""
    for team, (places, points) in teams.items():
        total, middles = np.append(0, points.cumsum()), np.arange(_SEASON, len(points) - _SEASON + 1)
        moves, taken = (total[middles + _SEASON] - 2 * total[middles] + total[middles - _SEASON]) / _SEASON, []
        for k in np.argsort(-np.abs(moves), kind="stable"):
            if abs(moves[k]) >= 0.25 and all(abs(k - other) > _SEASON for other in taken):
                taken.append(k)
                if places[middles[k]] > _LEARNING:
                    yield team, moves[k] > 0, range(places[middles[k]], places[middles[k] + _SEASON - 1] + 2)


def claims(alerts: list[dict]) -> list[tuple[int, bool, int]]:
    """The team, whether up, and when."""
    told = ((alert, driver) for alert in alerts for driver in alert["drivers"])
    named = ((a, d) for a, d in told if any(f" {d['name']} {verb}:" in f" {a['summary']}" for verb in ("rose", "fell")))
    return [(int(d["name"]), d["after"] > d["before"], alert["detected_index"]) for alert, d in named]


def swap_is_named(league: Columns, teams: Careers, start: int) -> bool:
    """The second best team of late trades names with one three quarters of the way down."""
    form = {}
    for team, (places, points) in teams.items():
        k = np.searchsorted(places, start)
        if _SEASON <= k <= len(places) - _SOON and places[k + _SOON - 1] - places[k - _SEASON] < 2000:
            form[team] = points[k - _SEASON : k].mean(), places[k + _SOON - 1] + 1
    table = sorted(form, key=form.get, reverse=True)
    strong, weak = table[1], table[len(table) * 3 // 4]
    part = cut(league, max(form[strong][1], form[weak][1]))
    for side in (part["home"][start:], part["away"][start:]):
        side[:] = np.select([side == strong, side == weak], [weak, strong], side)
    return any(team in (strong, weak) and at > start for team, _, at in claims(changepoints(watched(part))))


def held_up(teams: Careers, claimed: list[tuple[int, bool, int]]) -> Iterator[bool]:
    """Whether the next 20 results were on the claimed side of the two seasons that ended 20 matches earlier."""
    for team, up, at in claimed:
        places, points = teams[team]
        if 2 * _SEASON + _SOON <= (k := np.searchsorted(places, at)) <= len(places) - _SOON:
            move = points[k : k + _SOON].mean() - points[k - _SOON - 2 * _SEASON : k - _SOON].mean()
            yield move > 0 if up else move < 0


def elo(league: Columns, step: float) -> Iterator[tuple[float, float]]:
    """The chances of a home win and of an away win, with a running home advantage and rate of draws."""
    levels, advantage, draws = Counter(), 0.3, 0.1
    rows = zip(
        *(c.tolist() for c in (league["home"], league["away"], league["neutral"], outcomes_of(league))), strict=True
    )
    for seen, (home, away, neutral, outcome) in enumerate(rows, 1):
        expected = 1 / (1 + np.exp(levels[away] - levels[home] - advantage * (not neutral)))
        half_draw = 2 * expected * (1 - expected) * draws / seen
        yield expected - half_draw, 1 - expected - half_draw
        error = (1 + outcome) / 2 - expected
        levels.update({home: step * error, away: -step * error})
        advantage, draws = advantage + 0.004 * error, draws + (outcome == 0)


def log_loss(league: Columns, chances: list[tuple[float, float]]) -> float:
    wins, losses = np.transpose(chances)
    given = np.choose(outcomes_of(league) + 1, [losses, 1 - wins - losses, wins])
    return float(-np.log(np.maximum(given[_LEARNING:], 1e-4)).mean())


def score(path: Path) -> tuple[Counter, list[tuple[float, float]]]:
    league = read(path, "home", "away")
    applied, teams, count = watched(league), careers(league), len(league["home"])
    claimed = claims(changepoints(applied))
    starts = np.linspace(_LEARNING, min(count - 1000, 12_000), _SWAPS).astype(int)
    hits = {
        "turns": [any(c[:2] == (team, up) and c[2] in span for c in claimed) for team, up, span in turns(teams)],
        "swaps": [swap_is_named(league, teams, start) for start in starts],
        "held": list(held_up(teams, claimed)),
    }
    counts = Counter(matches=count, alerts=len(changepoints(applied)))
    for name, own in hits.items():
        counts.update({name: int(sum(own)), f"all {name}": len(own)})
    best = min(log_loss(league, list(elo(league, step))) for step in (0.02, 0.04, 0.08, 0.12, 0.18, 0.26))
    return counts, [(log_loss(league, [(each.win, each.loss) for each in applied.forecasts]), best)]


def row(name: str, counts: Counter, losses: list[tuple[float, float]]) -> list[object]:
    found = (f"{counts[kind]}/{counts[f'all {kind}']}" for kind in ("turns", "swaps", "held"))
    return [name, f"{counts['matches']:,}", counts["alerts"], *found, *(f"{x:.4f}" for x in np.mean(losses, axis=0))]
