"""The log loss of forecasts where competitors come and go, play in line-ups or race, beside Elo and OpenSkill.

Each peer gets the setting, and the scale for its gaps, that suit the file best in hindsight.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from openskill.models import PlackettLuce
from scipy.optimize import minimize

from benchmarks.field.running import Columns, read, watched

HEADER = ["Results", "Events", "Shiftwatch", "Elo", "OpenSkill"]
_LEARNING_MATCHES, _LEARNING_RACES = 2000, 50
Contest = tuple[list[list[str]], list[float]]
"""Each side's members, and its position."""


def elo(step: float, contests: list[Contest]) -> Iterator[np.ndarray]:
    """Each side's strength before each contest. A race counts as all its pairs, which share one step."""
    ratings = defaultdict(float)
    for sides, positions in contests:
        yield (levels := np.array([sum(ratings[name] for name in side) for side in sides]))
        expected = 1 / (1 + np.exp(levels[None] - levels[:, None]))
        surprises = ((1 - np.sign(np.subtract.outer(positions, positions))) / 2 - expected).sum(axis=1) / (
            len(sides) - 1
        )
        for side, surprise in zip(sides, surprises.tolist(), strict=True):
            ratings.update({name: ratings[name] + step * surprise / len(side) for name in side})


def openskill(drift: float, contests: list[Contest]) -> Iterator[np.ndarray]:
    """The same from OpenSkill's Plackett-Luce model, with each gap scaled by its uncertainty."""
    model = PlackettLuce(tau=drift)
    ratings = defaultdict(model.rating)
    for sides, positions in contests:
        teams = [[ratings[name] for name in side] for side in sides]
        means, variances = np.array([[sum(r.mu for r in team), sum(r.sigma**2 for r in team)] for team in teams]).T
        yield (means - means.mean()) / np.sqrt(2 * variances.mean() + 2 * model.beta**2)
        for side, team in zip(sides, model.rate(teams, ranks=list(positions)), strict=True):
            ratings.update(zip(side, team, strict=True))


PEERS = (
    [partial(elo, step) for step in (0.1, 0.15, 0.25, 0.4, 0.6, 0.9)],
    [partial(openskill, t) for t in (0.08, 0.3, 0.8)],
)


def match_loss(wins: np.ndarray, losses: np.ndarray, outcomes: np.ndarray) -> float:
    given = np.choose(outcomes + 1, [losses, 1 - wins - losses, wins])
    return float(-np.log(np.maximum(given[_LEARNING_MATCHES:], 1e-4)).mean())


def race_loss(strengths: list[np.ndarray], scale: float = 1.0) -> float:
    """The mean over races of the log loss of "one finishes ahead of the other". Strengths are in finishing order."""
    gaps = (np.subtract.outer(own, own)[np.triu_indices(len(own), 1)] for own in strengths[_LEARNING_RACES:])
    return float(np.mean([np.logaddexp(0, -scale * own).mean() for own in gaps]))


def _best(loss: Callable[[np.ndarray], float], start: list[float]) -> float:
    return float(minimize(loss, start, method="Nelder-Mead", options={"fatol": 1e-5, "xatol": 1e-2}).fun)


def match_row(columns: Columns, separator: str | None = None, **settings: object) -> list[float]:
    hosted = "home" in columns
    first, second = (columns[name].tolist() for name in (("home", "away") if hosted else ("winner", "loser")))
    outcomes = np.sign(columns["home_score"] - columns["away_score"]) if hosted else np.ones(len(first), np.int64)
    home = 1 - columns["neutral"] if hosted else 0
    sides = (
        [side.split(separator) if separator else [side] for side in pair] for pair in zip(first, second, strict=True)
    )
    contests = [(own, [1 - outcome, 1 + outcome]) for own, outcome in zip(sides, outcomes.tolist(), strict=True)]

    def peer_loss(peer: Callable) -> float:
        gaps = np.array([levels[0] - levels[1] for levels in peer(contests)])

        def loss(fitted: np.ndarray) -> float:
            lead, width = fitted[0] * gaps + fitted[1] * home, abs(fitted[2]) * (outcomes == 0).any()
            return match_loss(1 / (1 + np.exp(width - lead)), 1 / (1 + np.exp(width + lead)), outcomes)

        return _best(loss, [1.0, 0.3, 0.5])

    ours = watched(columns, split=[f"winner={separator}"] if separator else [], **settings).forecasts
    wins, losses = np.array([(each.win, each.loss) for each in ours]).T
    return [len(ours), match_loss(wins, losses, outcomes), *(min(map(peer_loss, peers)) for peers in PEERS)]


def race_row(columns: Columns) -> list[float]:
    fields = defaultdict(list)
    for event, position, name in zip(*(columns[c].tolist() for c in ("event", "position", "competitor")), strict=True):
        fields[event].append((position, name))
    contests = [([[name] for _, name in sorted(own)], sorted(place for place, _ in own)) for own in fields.values()]
    ours = {each.event: {name: level for name, level, _ in each.starters} for each in watched(columns).forecasts}
    strengths = [np.array([ours[event][name] for _, name in sorted(own)]) for event, own in fields.items()]

    def peer_loss(peer: Callable) -> float:
        levels = list(peer(contests))
        return _best(lambda fitted: race_loss(levels, fitted[0]), [1.0])

    return [len(fields), race_loss(strengths), *(min(map(peer_loss, peers)) for peers in PEERS)]


def table_rows(folder: Path) -> Iterator[list[object]]:
    """A file's columns decide how it is scored. The peers use no surface, team or status."""
    for path in sorted(folder.glob("*.csv.gz")):
        columns, name, rows = read(path), path.name.partition(".")[0].replace("_", " "), {}
        plain = {column: own for column, own in columns.items() if column not in ("surface", "team", "status")}
        rows[name] = race_row(plain) if "event" in columns else match_row(plain)
        if "team" in columns:
            rows[f"{name}, with team and status"] = race_row(columns)
        if "surface" in columns:
            rows[f"{name}, with surface"] = match_row(columns, map=["context=surface"])
        if "winner" in columns and "/" in columns["winner"][0]:
            rows[f"{name}, as line-ups"] = match_row(columns, "/")
        yield from ([label, f"{row[0]:,}", *(f"{loss:.4f}" for loss in row[1:])] for label, row in rows.items())
