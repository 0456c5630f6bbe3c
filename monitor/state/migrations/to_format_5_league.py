"""The step to format 5 for a stream of matches or races, which now has one detector and remembers versions."""

from itertools import pairwise

import numpy as np

from shiftwatch.core.native.arrays import Array, State
from shiftwatch.core.native.name_table import fingerprints

_PAIR_BYTES = 8
"""The size of the two ids at the end of a duplicate key."""
_LEAGUE_TESTS = 3
_PAST_RATINGS = "index competitor rating"
_APPEARANCES = "index time competitor is_team opponent result margin rating chance competition season"


def league(stream: State, races: State | None) -> State:
    """Converts a stream's detectors and its buffer in place. Returns its `versions`."""
    detectors = stream["watchers"]
    buffer = stream["ledger"]
    if races is None:
        buffer.pop("lineups_from", None)
        _match_buffer(buffer["storage"]["columns"], stream["recent_ids"])
        scan = detectors.pop("model", None)
        if "ratings" in detectors:
            detectors["model"] = _matches(detectors.pop("ratings"), scan)
        elif scan:
            detectors["segment_start"] = scan["start"]
    else:
        _race_buffer(buffer, races)
        if "model" in detectors:
            _races(detectors["model"])
    if "model" in detectors:
        _shared(detectors["model"])
    return {"fixtures": {"by_sides": []}, "races": races, "taken_back": []}


def checkpoints(buffer: State) -> State:
    """Earlier events can be corrected only if the buffer still has all of them."""
    events = buffer["storage"]["end"]
    is_whole = events < 5000 and buffer["starters"]["end"] < 200_000 if "starters" in buffer else events < 50_000
    return {"checkpoints": {"stored": [(0, {})] if is_whole else [], "floor": 0}}


def league_copy(forecaster: State) -> State:
    """Puts the forecaster of a stream's summary into a copy of its league. Its ratings serve as the table."""
    forecaster["field"] = forecaster["field"].tolist()
    forecaster["outlook"]["constants"] |= {"drift": 0.0, "newcomers": 0}
    prospects = forecaster["outlook"]["prospects"]
    known = np.flatnonzero(prospects["known"])
    known = known[np.argsort(-prospects["level"][known])]
    values = prospects["level"][known]
    competitors = {"id": known, "value": values - values.mean(), "error": np.sqrt(prospects["variance"][known])}
    competitors |= {"matches": 0 * known, "is_active": known >= 0, "is_team": known < 0}
    return {
        "forecaster": forecaster,
        "competitors": competitors,
        "appearances": _empty(_APPEARANCES),
        "past_ratings": _empty(_PAST_RATINGS),
        "record": {"events": 0, "log_loss": 0.0, "favourites_won": 0, "calibration": _empty("count forecast happened")},
        **{name: [] for name in ("past_times", "competitions", "seasons", "fixtures")},
        "lacks_results": True,
        "lacks_fixtures": True,
    }


def _shared(state: State) -> None:
    for old, new in (("born", "first_index"), ("spending", "throttle"), ("ladder", "top_ratings")):
        state[new] = state.pop(old)
    state["top_ratings_due"] = state.pop("ladder_due")
    state["throttle"]["excess_alerts"] = state["throttle"].pop("owed")
    _rename_sums(state["sums"])
    state["history"] = {"spacing": 250, "centres": _empty("index time centre"), "ratings": _empty(_PAST_RATINGS)}
    state |= {"offsets": {"table": state["offsets"]}, "earlier_starts": [], "review": None}


def _rename_sums(sums: State) -> None:
    sums["statistic"] = sums.pop("wealth")
    sums["recent"] = np.zeros(len(sums["slow"]))


def _empty(columns: str) -> State:
    return dict.fromkeys(columns.split(), np.zeros(0, np.int64))


def _races(model: State) -> None:
    _rename_sums(model["team_sums"])
    for racers in (model["competitors"], model["teams"]):
        racers["pull"] = racers.pop("pulls")[:, 0]
        racers["precision"] = racers.pop("precisions")[:, 0]


def _matches(ratings: State, scan: State | None) -> State:
    """Joins the form detector's state with the scan's segments. The first row of its sums was for home advantage."""
    sums = ratings.pop("bets")
    ratings["sums"] = {name: column[1:] for name, column in sums.items()}
    league_sums = {name: np.zeros((_LEAGUE_TESTS, *column.shape[1:]), column.dtype) for name, column in sums.items()}
    for name, column in league_sums.items():
        column[-1] = sums[name][0]
    _rename_sums(league_sums)
    if chances := ratings["trace"]["columns"].get("chances"):
        chances["tests_order"] = np.ones(len(chances["win"]), np.bool_)
    teams = ratings["teams"]
    teams["home_residual"] = teams.pop("fortress")
    unused = ("plays_in", "loyalty", "stay", "follows", "is_regular", "shifted")
    teams |= {name: np.zeros(len(teams["played"]), np.int32) for name in unused}
    competitions = {name: np.zeros(1) for name in ("shift", "information", "mean", "appearances")} | {
        "share": np.ones(1)
    }
    segments = scan or {"start": {"index": 0, "time": -(2**63)}, "reported": ratings["now"]}
    return ratings | {
        "league_sums": league_sums,
        "noises": dict.fromkeys(("count", "square", "product", "dispersion"), np.zeros(2)),
        "competitions": competitions,
        "start": segments["start"],
        "reported": segments["reported"],
    }


def _match_buffer(columns: State, recent_ids: State) -> None:
    """A match's key was the fingerprint of its id with its sides. It is now that of the id alone."""
    if not columns:
        return
    keys: dict[int, int] = {}
    for table in recent_ids.values():
        text = np.array(table["text"])
        bounds = np.array(table["bounds"], np.int64)
        ids = [text[start : end - _PAIR_BYTES].tobytes() for start, end in pairwise(bounds.tolist())]
        keys |= zip(fingerprints(text, bounds).tolist(), _fingerprints(ids).tolist(), strict=True)
    columns["keys"] = np.array([keys.get(key, 0) for key in columns["keys"].tolist()], np.uint64)
    columns |= _no_labels(len(columns["keys"]))


def _no_labels(count: int) -> State:
    return {name: np.zeros(count, np.int32) for name in ("competitions", "seasons")}


def _race_buffer(buffer: State, races: State) -> None:
    """Format 4 kept a race's name only among the closed races. It is found by its order, time and size."""
    held = races["held"]
    if held:
        name = (races["open"] or {}).get("name")
        held["keys"] = np.repeat(_fingerprints([name.encode()]) if name else np.uint64(0), len(held["races"]))
        held["is_final"] = np.ones(len(held["races"]), np.bool_)
        held |= _no_labels(len(held["races"]))
    columns = buffer["storage"]["columns"]
    if not columns:
        return
    starters = buffer["starters"]["columns"]
    starters["positions"] = starters["places"].astype(np.float32)
    columns["keys"] = np.zeros(len(columns["starts"]), np.uint64)
    columns |= _no_labels(len(columns["starts"]))
    sizes = np.diff(columns["starts"], append=buffer["starters"]["end"])
    index = len(sizes)
    for _, race in reversed(races["closed"]):
        index -= 1
        while index >= 0 and (columns["stamps"][index], sizes[index]) != (race["time"], len(race["keys"])):
            index -= 1
        if index >= 0:
            columns["keys"][index] = _fingerprints([race["name"].encode()])[0]


def _fingerprints(texts: list[bytes]) -> Array:
    bounds = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    return np.asarray(fingerprints(np.frombuffer(b"".join(texts), np.uint8).copy(), bounds))
