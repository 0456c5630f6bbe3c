"""One module per paper. A cell reads "published / ours", and is marked † where ours is not good enough."""

from collections.abc import Sequence
from math import sqrt
from typing import Literal

import numpy as np

Better = Literal["lower", "higher", "neither"]


def cell(published: float, runs: Sequence[float], better: Better, digits: int, error: float | None = None) -> str:
    """Good enough is within three standard errors of the difference, or better. Both are means of as many runs."""
    ours = float(np.mean(runs))
    error = float(np.std(runs, ddof=1)) / sqrt(len(runs)) if error is None else error
    shortfall = {"lower": ours - published, "higher": published - ours, "neither": abs(ours - published)}[better]
    mark = " †" if shortfall > 3 * sqrt(2) * error + 10**-digits / 2 else ""
    return f"{published:.{digits}f} / {ours:.{digits}f}{mark}"


def rate_cell(published: float, runs: Sequence[float], better: Better, digits: int = 3) -> str:
    pooled = (published + float(np.mean(runs))) / 2
    return cell(published, runs, better, digits, sqrt(pooled * (1 - pooled) / len(runs)))
