"""How much a cut must gain: a default that needs no tuning, or the paper's cross-validation."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

from scipy.special import chdtri

from shiftwatch.core.search.interface import Model

# Searching every position, and every pair of them, is worth about this many independent tests.
_EFFECTIVE_TESTS = 400
_MULTIPLES = (3.0, 2.0, 1.5, 1.0, 0.75, 0.5)

AnyModel = TypeVar("AnyModel", bound=Model)


def default_penalty(model: Model, level: float) -> float:
    """On the scale of `likelihood_ratios`."""
    return float(chdtri(model.dimension(0, model.events), level / _EFFECTIVE_TESTS))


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

    return min(_MULTIPLES, key=loss)
