"""The likelihood of Davidson's model for matches between line-ups. A side's strength is the sum of its members'."""

import numpy as np

from shiftwatch.core.models import ridge
from shiftwatch.core.models.bradley_terry.matches import DRAW, Matches
from shiftwatch.core.native.arrays import Floats


class LineupLikelihood:
    """The parameters are each competitor's strength, home advantage and log ν, as in `solver`."""

    def __init__(self, matches: Matches, teams: int) -> None:
        from scipy.sparse import csr_array

        (rows, signs, members), count = matches.appearances, len(matches)
        cells = np.append(rows, np.arange(count)), np.append(members, np.full(count, teams))
        self._design = csr_array((np.append(signs, matches.home).astype(np.float64), cells), shape=(count, teams + 1))
        self._transposed, self._outcomes = self._design.T, matches.outcomes

    def best(self, prior: Floats, start: Floats, tolerance: float) -> tuple[Floats, float]:
        """The parameters that maximise the penalised likelihood, and its negative logarithm there."""
        return ridge.best_fit(self._cost, self.curvature(start), prior, start, tolerance)

    def curvature(self, parameters: Floats) -> Floats:
        """The diagonal of the Hessian."""
        win, draw, loss = self._chances(parameters)
        return np.append(abs(self._transposed) @ ((win + loss - (win - loss) ** 2) / 4), (draw * (1 - draw)).sum())

    def hessian(self, parameters: Floats) -> Floats:
        win, draw, loss = self._chances(parameters)
        inner = (self._transposed @ (self._design * ((win + loss - (win - loss) ** 2) / 4)[:, None])).toarray()
        edge = self._transposed @ (draw * (loss - win) / 2)
        return np.block([[inner, edge[:, None]], [edge, (draw * (1 - draw)).sum()]])

    def _chances(self, parameters: Floats) -> Floats:
        """Three rows: the chances of a win, a draw and a loss."""
        half = np.clip(self._design @ parameters[:-1] / 2, -50, 50)
        weights = np.exp([half, np.full(len(half), min(parameters[-1], 50)), -half])
        return np.asarray(weights / weights.sum(axis=0))

    def _cost(self, parameters: Floats) -> tuple[float, Floats]:
        win, draw, loss = chances = self._chances(parameters)
        given = chances[1 - self._outcomes, np.arange(len(win))]
        by_advantage = self._transposed @ ((win - loss - self._outcomes) / 2)
        return -float(np.log(given).sum()), np.append(by_advantage, (draw - (self._outcomes == DRAW)).sum())
