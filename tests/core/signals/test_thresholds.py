import numpy as np
import pytest
from scipy.stats import chi2

from shiftwatch.core.signals.model.thresholds import chi2_tail


@pytest.mark.parametrize("dimension", range(1, 7))
def test_the_chi2_tail_is_scipys(dimension):
    values = np.geomspace(0.01, 400, 50)
    assert chi2_tail(dimension, values) == pytest.approx(chi2.sf(values, dimension), rel=1e-10, abs=0)
