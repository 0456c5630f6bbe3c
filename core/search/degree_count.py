"""The degree-count estimator of one change: Cirkovic, Wang and Zhang, equation 9."""

from math import log

import numpy as np

from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.native.arrays import spaced
from shiftwatch.core.search.interface import Cut, Found, Options, Trace

# Degree i + 1 has weight 2 ** -i, so further terms vanish beside the threshold.
_DEGREES = 24


def degree_count_estimator(model: EdgeHistory, options: Options) -> Found:
    """The first time the degree frequencies stray from their early values. It is an estimate, not a test."""
    events, received = model.events, model.choices.degrees[:, 0]
    slowly = log(log(events))
    reference, threshold = int(events / slowly), events ** (-1 / slowly)
    nodes = np.arange(2, events + 2)
    distance, arrivals = np.zeros(events), nodes
    for degree in range(_DEGREES):
        departures = np.cumsum(received == degree)
        shares = (arrivals - departures) / nodes
        distance += np.abs(shares - shares[reference]) / 2**degree
        arrivals = departures
    past = np.flatnonzero(distance[reference:-1] > threshold)
    shown = spaced(reference, events - 1, 500)
    cuts = (Cut(reference + int(past[0]) + 1),) if len(past) else ()
    return Found(cuts, Trace(shown, distance[shown], threshold))
