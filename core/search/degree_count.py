"""The degree-count estimator of one change: Cirkovic, Wang and Zhang, equation 9."""

from math import log

import numpy as np

from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.native.arrays import spaced
from shiftwatch.core.search.interface import Cut, Options, SearchResult, Trace

_DEGREES_COMPARED = 24
"""The number of degrees compared. Degree i + 1 has weight 2 ** -i, so further terms vanish beside the threshold."""


def degree_count_estimator(model: EdgeHistory, options: Options) -> SearchResult:
    """Finds the first time that the degree frequencies stray from their early values. An estimate, not a test."""
    events, received = model.events, model.choices.degrees[:, 0]
    log_log = log(log(events))
    reference, threshold = int(events / log_log), events ** (-1 / log_log)
    nodes = np.arange(2, events + 2)
    distance, arrivals = np.zeros(events), nodes
    for degree in range(_DEGREES_COMPARED):
        departures = np.cumsum(received == degree)
        shares = (arrivals - departures) / nodes
        distance += np.abs(shares - shares[reference]) / 2**degree
        arrivals = departures
    past = np.flatnonzero(distance[reference:-1] > threshold)
    shown = spaced(reference, events - 1, 500)
    cuts = (Cut(reference + int(past[0]) + 1),) if len(past) else ()
    return SearchResult(cuts, Trace(shown, distance[shown], threshold))
