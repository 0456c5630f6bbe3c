"""Migrates a league's ratings from format 3, which had one bank of filters in units of the typical margin.

Every filter of format 4 starts from the old average, in log-odds. The numbers here are part of the two formats.
"""

import numpy as np

from shiftwatch.core.native.arrays import Array, State
from shiftwatch.core.units import NO_TIME

_FILTERS = (2, 18)
"""The banks of format 4, and the filters in each."""
_LINK_MEANS = (1.0, 0.6, 1.0, 0.5, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_LINK_VARIANCES = (0.01, 0.1, 0.02, 0.05, 0.1, 0.01, 0.003, 0.003, 0.02, 0.001, 0.001, 0.2)
_MIN_SCALE = 0.1


def migrated_league(buffer: State, form: State | None) -> State | None:
    """Adds line-ups and contexts to a league's event buffer, in place. Returns its form detector's new state."""
    if columns := buffer["events"]["columns"]:
        columns["lineups"] = np.stack([columns["first"], columns["second"]], axis=1)[:, :, None]
        columns["contexts"] = np.full(len(columns["first"]), -1, np.int32)
    if not form:
        return None
    old, league, slow, scale = form["teams"], form["league"], form["slow"], _scale(form)
    ratings, variances = _ratings(form)
    levels = scale * (old["slow"] - league["centre"])
    sums = form["bets"] | {"excess": np.exp(0.55 * form["bets"]["excess"])}
    rows = len(sums["wealth"]) - 1
    sums["slow"] = np.append(scale * slow["home"], np.resize(levels, rows))
    sums["known"] = np.append(slow["homes"], np.pad(old["played"], (0, rows))[:rows])
    link = {name: form["link"][name] for name in ("draws", "draws_per_width")}
    return {key: form[key] for key in ("now", "born", "peaks")} | {
        "teams": {name: old[name] for name in ("played", "last", "time", "gap", "fortress", "form")}
        | {"means": _each(ratings), "variances": _each(variances), "levels": np.c_[ratings, ratings]}
        | {"anchors": scale * (old["anchor"] - league["centre"])[:, None], "variance": variances, "rating": ratings}
        | {"breaks": 0.0, "activity": np.minimum(old["played"], 20)},
        "league": _league(form, columns.get("margins", np.zeros(0))),
        "link": link | {"weights": np.array([_LINK_MEANS]), "covariance": np.diag(_LINK_VARIANCES)},
        "bets": sums,
        "spending": {"weight": np.array([2.0]), "owed": slow["owed"]},
        "trace": _trace(form, buffer["events"], levels, float(np.median(variances)) if len(variances) else 0.0),
        "ladder": np.zeros(0),
        "ladder_due": form["now"],
        "offsets": dict.fromkeys(("key", "mean", "precision"), np.zeros(0, np.int64)),
    }


def migrated_forecaster(old: State) -> State:
    """Converts the forecaster in a stream's summary, as the view topic holds it."""
    (ratings, variances), league, link = _ratings(old), old["league"], old["link"]
    prospects = {
        "level": ratings,
        "extra": 0.0,
        "ground": 0.0,
        "variance": variances,
        "known": old["teams"]["played"] > 0,
    }
    home = link["weights"][0, 1] * (league["homes"] * league["weights"]).sum()
    constants = {"home": float(home), "width": float(np.clip(link["draws"] / link["draws_per_width"], 1e-4, 8)[0])}
    constants |= {"headcount": 0.0, "sharpness": 1.0}
    offsets = dict.fromkeys(("competitor", "context", "level"), none := np.zeros(0, np.int64))
    return {
        "names": old["names"],
        "field": none,
        "outlook": {"prospects": prospects, "offsets": offsets, "constants": constants},
    }


def _scale(old: State) -> float:
    """The log-odds in one of the old units."""
    return max(float(old["link"]["weights"][0, 0]), _MIN_SCALE)


def _ratings(old: State) -> tuple[Array, Array]:
    """Each team's rating above the centre, in log-odds, and its variance."""
    means, variances = ((old["teams"][name] * old["league"]["weights"]).sum(axis=1) for name in ("means", "variances"))
    return _scale(old) * (means - old["league"]["centre"]), _scale(old) ** 2 * variances


def _each(values: Array) -> Array:
    """Repeats each row's value for every filter."""
    return np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(values), *_FILTERS))


def _league(form: State, margins: Array) -> State:
    old, scale, sizes = form["league"], _scale(form), np.unique(np.abs(margins[np.abs(margins) > 0]))
    return (
        {name: old[name] for name in ("seen", "scored", "square", "gap")}
        | {
            "weights": _each(np.array([1 / _FILTERS[1]])),
            "homes": _each(form["link"]["weights"][:, 1] * (old["homes"] * old["weights"]).sum()),
            "entries": _each(scale * old["entry"]),
            "noises": 1.8**2 * old["noise"],
            "hosted": form["slow"]["homes"],
            "first_margin": sizes[0] if len(sizes) else 0.0,
            "banks": 1 + (len(sizes) > 1),
            "time": form["teams"]["time"][form["teams"]["played"] > 0].max(initial=NO_TIME),
        }
        | {"records": 0.0, "likelihoods": 1.0, "pulls": 0.0, "centres": 0.0, "debuts": 0.0, "breaks": 0.0, "size": 1.0}
    )


def _trace(form: State, events: State, slow_levels: Array, variance: float) -> State:
    """Converts the trace. It may begin before the buffered events, but those rows are never read."""
    trace: State = form["trace"]
    if not trace["columns"]:
        return trace
    old, scale = trace["columns"]["trace"], _scale(form)
    ratings = scale * (np.c_[old["first"], old["second"]] - form["league"]["centre"])
    rows = (np.arange(trace["first"], trace["end"]) - events["first"]).clip(0)
    advantage = np.log(old["win"] * (1 - old["loss"]) / (old["loss"] * (1 - old["win"]))) / 2
    usual = np.c_[advantage, -advantage] + slow_levels[events["columns"]["lineups"][rows, :, 0]] - ratings
    members = {"rating": ratings[:, :, None], "error": variance**0.5, "usual": usual[:, :, None]}
    return trace | {"columns": {"chances": {"win": old["win"], "loss": old["loss"]}, "members": members}}
