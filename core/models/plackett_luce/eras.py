"""Explains a change in a history of races: who moved most."""

import numpy as np

from shiftwatch.core.models.bradley_terry.drivers import MAX_DRIVERS, MIN_NOTABLE_Z, present, with_ranks
from shiftwatch.core.models.bradley_terry.eras import Era, among
from shiftwatch.core.models.plackett_luce.history import RaceHistory
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.native.arrays import Flags, Floats
from shiftwatch.core.results import Driver, Finding, Position, RaceRun, ResultCounts

_MAX_RIVALS = 30
"""A starter's usual place is judged against at most this number of rivals, spread through the field."""


def race_driver(
    node: int, places: Floats, usual: Floats, sizes: Floats, notable: bool, is_team: bool = False
) -> Driver:
    """The `Driver` of a competitor or a team, from its places, its usual places and the sizes of those fields."""
    before, after = (float(((sizes - own) / np.maximum(sizes - 1, 1)).mean()) for own in (usual, places))
    run = RaceRun(float(places.mean()), float(usual.mean()), is_team)
    return Driver(node, "team", before, after, len(places), notable, run)


def race_drivers(races: Races, strengths: Floats, eligible: Flags) -> tuple[Driver, ...]:
    """The eligible competitors whose places strayed furthest from those that `strengths` predict."""
    sizes, starts = np.repeat(races.sizes, races.sizes), np.repeat(races.bounds[:-1], races.sizes)
    levels, beaten_by = strengths[races.competitors], np.zeros(len(sizes))
    for k in range(_MAX_RIVALS):
        rivals = starts + (2 * k + 1) * sizes // (2 * _MAX_RIVALS)
        beaten_by += 1 / (1 + np.exp(levels - levels[rivals])) / _MAX_RIVALS
    usual = np.clip(0.5 + sizes * beaten_by, 1, sizes)
    # A place, as a share of the field, has a variance of at most 1/12.
    gains, counts = (np.bincount(races.competitors, w, len(eligible)) for w in ((usual - races.places) / sizes, None))
    z = np.abs(gains) / np.sqrt((counts + 1) / 12) * eligible
    chosen = [(team, races.competitors == team) for team in np.argsort(-z, kind="stable")[:MAX_DRIVERS].tolist()]
    return tuple(
        race_driver(team, races.places[own], usual[own], sizes[own].astype(np.float64), bool(z[team] > MIN_NOTABLE_Z))
        for team, own in chosen
        if z[team]
    )


def change_finding(history: RaceHistory, position: Position, start: int, end: int) -> Finding:
    """The finding for a change in the whole order, between the races from `start` to `end`.

    Its drivers have no ranks.
    """
    earlier, later = history.races[start : position.index], history.races[position.index : end]
    eligible = present(earlier.competitors, history.teams) & present(later.competitors[::-1], history.teams)
    drivers = race_drivers(later, history.parameters(start, position.index), eligible)
    counts = tuple(ResultCounts(len(races), 0, 0, 0, 0) for races in (earlier, later))
    return Finding(position, 0.0, ("strengths",), drivers, results=counts, everyone=True)


def era_drivers(history: RaceHistory, finding: Finding, left: Era, right: Era) -> tuple[Driver, ...]:
    """A finding's drivers, each with its rank among those who were racing at the time of the change."""
    (start, cut, before), (_, end, after) = left, right
    sides = history.races[start:cut].competitors, history.races[cut:end].competitors[::-1]
    tables = (
        among(fit.strengths, present(ids, history.teams)) for fit, ids in zip((before, after), sides, strict=True)
    )
    return with_ranks(finding.drivers, *tables)
