"""Seeded streams that are longer than the event buffer, with accounts and teams that dominate, vanish and return."""

import json
from functools import lru_cache
from itertools import pairwise

import numpy as np

from shiftwatch.connectors.wire.batch import Batch
from tests.support.monitor import shard, table_batch, texts

START = 1_700_000_000
SIZES = {"directed": 280_000, "tree": 280_000, "bradley-terry": 90_000, "plackett-luce": 3600}
STARTERS = 12


def steady_edges(count, seed=0):
    """Sources, targets and seconds between edges."""
    random = np.random.default_rng(seed)
    sources, targets = (100 + (30_000 * random.random(count) ** power).astype(int) for power in (1, 2))
    return sources, targets, random.exponential(2.0, count)


def edge_batch(sources, targets, gaps, timed=True, **more):
    times = {"time": START + np.cumsum(gaps).astype(int)} if timed else {}
    return table_batch(source=sources, target=targets, **times, **more)


def plant_ring(sources, targets, first_target):
    """Every 500 edges, the same 12 accounts act on a new target. They are too few for a take-off."""
    for start in range(0, len(sources) - 12, 500):
        sources[start : start + 12], targets[start : start + 12] = 50 + np.arange(12), 50_000 + first_target + start


def _stretches(random, count, most):
    """Some disjoint slices, of lengths from a few events to most of the stream."""
    bounds = np.sort(random.integers(0, count, 2 * random.integers(1, most + 1)))
    return [slice(a, a + max(int((b - a) ** random.choice([0.7, 1])), 1)) for a, b in bounds.reshape(-1, 2)]


def _edges(random, count, timed, tree):
    sources, targets, gaps = steady_edges(count, random)
    for account, ends in enumerate([sources, targets, sources, targets]):
        chosen, away = random.random(count) < random.choice([0.03, 0.2, 0.45, 0.95]), np.zeros(count, bool)
        for stretch in _stretches(random, count, 3):
            away[stretch] = True
        ends[chosen & (away if account > 1 else ~away)] = account
    for stretch in _stretches(random, count, 4):
        gaps[stretch] *= random.choice([0, 0.02, 0.1, 30])
    for stretch in _stretches(random, count, 3):
        plant_ring(sources[stretch][:30_000], targets[stretch][:30_000], stretch.start)
    return edge_batch(10**6 + np.arange(count) if tree else sources, targets, gaps, timed)


def _matches(random, count, timed):
    teams = random.choice([6, 20, 400])
    home = random.integers(0, teams, count)
    away = (home + random.integers(1, teams, count)) % teams
    strengths = random.normal(size=teams)
    lead = strengths[home] - strengths[away] + 0.3
    for team in range(3):
        for stretch in _stretches(random, count, 3):
            lead[stretch] += random.normal(0, 3) * ((home[stretch] == team) * 1 - (away[stretch] == team))
        # Another team takes its place for a while.
        for stretch in _stretches(random, count, 2):
            for side in (home[stretch], away[stretch]):
                side[side == team + 3] = teams + team
    for stretch in _stretches(random, count, 2):
        lead[stretch] *= -1
    margins = np.rint(lead + random.logistic(size=count)).astype(int)
    times = {"time": START + 3600 * np.arange(count)} if timed else {}
    return table_batch(home=home, away=away, home_score=margins.clip(0), away_score=(-margins).clip(0), **times)


def _races(random, count, timed):
    """`count` rows, in races whose teams' strengths jump now and then."""
    races, starters = count // STARTERS, np.tile(np.arange(STARTERS), count // STARTERS)
    jumps = random.normal(0, 3, (races, STARTERS // 2)) * (random.random((races, STARTERS // 2)) < 0.01)
    places = (
        np.argsort(np.argsort(-np.repeat(jumps.cumsum(axis=0), 2, axis=1) - random.gumbel(size=(races, STARTERS)))) + 1
    )
    event = np.repeat(np.arange(races), STARTERS)
    times = {"time": START + 86400 * event} if timed else {}
    names = starters + STARTERS * ((event + 20 * starters) // 150)
    return table_batch(event=event, competitor=names, position=places.ravel(), team=starters // 2 + 1000, **times)


@lru_cache(maxsize=4)
def eventful(model, seed, timed=True):
    random, count = np.random.default_rng(seed), SIZES[model]
    if model == "plackett-luce":
        return _races(random, count, timed).events
    batch = (
        _matches(random, count, timed) if model == "bradley-terry" else _edges(random, count, timed, model == "tree")
    )
    return batch.events


def feed(state, events, cuts=()):
    """Gives a shard the events, in batches that end at these places."""
    for start, end in pairwise([0, *sorted(cuts), len(events)]):
        state.apply(Batch(events[start:end]), dead_letters=False)
    return state


def restarted(state, **settings):
    """A shard restored from a whole checkpoint of this one."""
    checkpoint = state.snapshot()()
    (again := shard(**settings)).restore([checkpoint])
    return again


def published(state):
    """Every record of a shard and of those that it was restored from."""
    return list(map(json.loads, state.pending + texts(state)))
