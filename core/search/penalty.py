"""The penalty that a cut's likelihood ratio must exceed: a default that needs no tuning, or cross-validation."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import scipy

from shiftwatch.core.search.interface import Model

_EFFECTIVE_TESTS = 400
"""The rough number of independent tests that a search of every position, and every pair of them, amounts to."""
_PENALTY_MULTIPLES = (3.0, 2.0, 1.5, 1.0, 0.75, 0.5)
"""The multiples of the default penalty that cross-validation tries, largest first."""

AnyModel = TypeVar("AnyModel", bound=Model)


def default_penalty(model: Model, level: float) -> float:
    """A χ² quantile with a Bonferroni correction for the search, on the scale of `likelihood_ratios`."""
    return float(scipy.special.chdtri(model.dimension(0, model.events), level / _EFFECTIVE_TESTS))


def cross_validated(model: AnyModel, search: Callable[[AnyModel, float], Sequence[int]]) -> float:
    """The multiple of the default penalty whose cuts and fits on the odd events best predict the even ones.

    Li, Wang and Rinaldo, section 4. Of equally good multiples the largest wins.
    """
    train, test = model.every_other(0), model.every_other(1)

    def loss(multiple: float) -> float:
        bounds = [0, *sorted(search(train, multiple)), train.events]
        return -sum(
            float(test.log_likelihoods(train.parameters(start, end), start, min(end, test.events)).sum())
            for start, end in pairwise(bounds)
        )

    return min(_PENALTY_MULTIPLES, key=loss)
