"""Simulates events with planted changes, which are described as in "60000:delta=1"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from math import isfinite
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import InputError
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase, simulate_directed, simulate_tree
from shiftwatch.core.models.bradley_terry import simulate as league
from shiftwatch.core.models.bradley_terry.matches import Matches
from shiftwatch.core.models.bradley_terry.simulate import MatchPhase
from shiftwatch.core.models.plackett_luce.races import Races
from shiftwatch.core.models.plackett_luce.simulate import RacePhase, simulate_races
from shiftwatch.core.native.arrays import Array, Ids, Ints

DEFAULT_EVENTS = {"tree": 100_000, "directed": 100_000, "bradley-terry": 4000, "plackett-luce": 1000}
"""By model: the number of events to simulate without --events."""
_DEFAULT_CHANGES = {
    "tree": "delta=1",
    "directed": "delta_in=0.5",
    "bradley-terry": "reverse",
    "plackett-luce": "reverse",
}
_REORDERINGS = {
    "reverse": league.reverse,
    "block-reverse": league.block_reverse,
    "block-exchange": league.block_exchange,
}
_STRENGTH_CHANGES = "reverse, block-reverse, block-exchange, even, random, permute=SHARE, teamN=GAIN"
_BYTES_PER_EVENT = 80
"""The memory assumed for each simulated event, to refuse a simulation that cannot fit."""


@dataclass(frozen=True)
class Simulated:
    """Simulated events: the sources and targets of edges, or else matches or races."""

    data: tuple[Ids, Ids] | Matches | Races

    def columns(self, start: int, end: int) -> dict[str, pa.Array]:
        """Returns the events from `start` to `end` as input columns. A race has a row for each starter."""
        if isinstance(data := self.data, tuple):
            return {"source": _named("user", data[0][start:end]), "target": _named("user", data[1][start:end])}
        if isinstance(data, Races):
            events, competitors = _named("race", self.indices(start, end)), _named("team", data[start:end].competitors)
            return {
                "event": events,
                "competitor": competitors,
                "position": pa.array(data[start:end].places, pa.int64()),
            }
        first, second, outcomes, home = data[start:end].columns
        scores = {"home_score": pa.array((outcomes >= 0) * 1), "away_score": pa.array((outcomes <= 0) * 1)}
        return {"home": _named("team", first), "away": _named("team", second), **scores, "neutral": pa.array(home == 0)}

    def indices(self, start: int, end: int) -> Ints:
        """Returns the index of the event in each row of `columns`."""
        return np.repeat(np.arange(start, end), self.data.sizes[start:end] if isinstance(self.data, Races) else 1)


def _named(prefix: str, ids: Array) -> pa.StringArray:
    """Returns names such as user1 or team1."""
    return pc.binary_join_element_wise(prefix, pa.array(ids + 1).cast(pa.string()), "")


def planted(texts: Sequence[str], model: str, events: int) -> dict[int, str]:
    """Parses the --change options into a description for each index. The default is one change at 60%."""
    if not texts:
        return {events * 3 // 5: _DEFAULT_CHANGES[model]} if events > 1 else {}
    changes: dict[int, str] = {}
    for text in texts:
        if found := re.fullmatch(r"(\d[\d,_]{0,15}):(.+)", text):
            index = int(found[1].replace(",", "").replace("_", ""))
            changes[index] = ",".join(filter(None, [changes.get(index), found[2]]))
        elif text != "none":
            raise InputError(f'--change is "{text}"; expected INDEX:CHANGE, as in 60000:{_DEFAULT_CHANGES[model]}')
    return changes


def check_model(model: str) -> None:
    if model not in DEFAULT_EVENTS:
        raise InputError(f"there is no model {model}; choose from {', '.join(DEFAULT_EVENTS)}")


def simulate(model: str, events: int, start: str, changes: Mapping[int, str], teams: int, seed: int) -> Simulated:
    """Simulates a model from the parameters in `start`, and applies each of `changes` at its index."""
    check_model(model)
    if events < 1 or not all(0 < index < events for index in changes):
        raise InputError(f"a change must lie inside the {events:,} events")
    _check_memory(events)
    strengths = league.even_strengths(teams)
    first_phases = TreePhase(0), DirectedPhase(0), MatchPhase(0, strengths), RacePhase(0, strengths, min(teams, 8))
    phase: Any = dict(zip(DEFAULT_EVENTS, first_phases, strict=True))[model]
    bounds, phases, generator = [0, *sorted(changes), events], [], np.random.default_rng([seed, 1])
    for begin, end in pairwise(bounds):
        phase = _changed(replace(phase, events=end - begin), changes.get(begin, start), generator)
        phases.append(phase)
    if model == "plackett-luce":
        _check_memory(int(sum(phase.events * phase.starters for phase in phases)))
        return Simulated(simulate_races(phases, seed))
    simulator = {"tree": simulate_tree, "directed": simulate_directed, "bradley-terry": league.simulate_matches}[model]
    return Simulated(cast(Any, simulator)(phases, seed))


def _check_memory(rows: int) -> None:
    if rows * _BYTES_PER_EVENT > memory.available():
        raise InputError(f"{rows:,} events would not fit in this machine's memory")


def _changed(phase: Any, text: str, generator: np.random.Generator) -> Any:
    """Returns a phase with the changes in `text` applied. The other parameters keep their values."""
    updates: dict[str, Any] = {}
    allowed = [field.name for field in fields(phase) if field.name not in ("events", "strengths", "activity")]
    for name, _, value in (word.strip().partition("=") for word in text.split(",") if word.strip()):
        if name in allowed:
            updates[name] = _number(name, value)
        elif isinstance(phase, MatchPhase | RacePhase):
            updates["strengths"] = _strengths(updates.get("strengths", phase.strengths), name, value, generator)
            if updates["strengths"] is None:
                choices = f"{_STRENGTH_CHANGES}, {' or '.join(allowed)}"
                raise InputError(f"a league of {len(phase.strengths)} has no change {name}; it has {choices}")
        else:
            raise InputError(f"this model has no parameter {name}; it has {', '.join(allowed)}")
    return replace(phase, **updates)


def _strengths(strengths: Any, name: str, value: str, generator: np.random.Generator) -> Any:
    """Returns the teams' strengths after the change `name`, or None if there is no such change."""
    if name in _REORDERINGS:
        return _REORDERINGS[name](strengths)
    if name == "even":
        return league.even_strengths(len(strengths))
    if name == "random":
        return league.random_strengths(len(strengths), generator)
    if name == "permute":
        return league.permute(strengths, min(max(_number(name, value or "1"), 0), 1), generator)
    if (found := re.fullmatch(r"team(\d{1,9})", name)) and 1 <= int(found[1]) <= len(strengths):
        return strengths + _number(name, value) * (np.arange(len(strengths)) == int(found[1]) - 1)
    return None


def _number(name: str, text: str) -> float:
    try:
        if isfinite(value := float(text)) and (abs(value) <= 1000 or name == "starters"):
            return value
    except ValueError:
        pass
    raise InputError(f'{name} is "{text}"; expected a number from -1000 to 1000')
