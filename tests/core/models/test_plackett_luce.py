import choix
import numpy as np
import pytest

import shiftwatch
from shiftwatch.core.models.plackett_luce import likelihood
from shiftwatch.core.models.plackett_luce.races import Races, ranked


def test_the_fit_agrees_with_choix():
    columns = shiftwatch.simulate("plackett-luce", 300, start="random,starters=6", teams=12, seed=3)
    rankings = (np.char.lstrip(columns["competitor"].astype(str), "team").astype(int) - 1).reshape(-1, 6).tolist()
    theirs = choix.ilsr_rankings(12, rankings, tol=1e-10)
    ours = shiftwatch.fit(columns)["estimates"]["strengths"]
    assert [ours[f"team{k + 1}"]["value"] for k in range(12)] == pytest.approx(theirs - theirs.mean(), abs=1e-3)


def test_the_gradient_and_the_hessian_are_those_of_the_likelihood_with_ties_and_starters_who_did_not_finish():
    numbers, positions = np.repeat([0, 1], [6, 4]), np.array([1, 2, 2, 4, np.nan, np.nan, 1, 1, 1, 9])
    order, places = ranked(numbers, positions, np.isfinite(positions))
    assert places.tolist() == [1, 2.5, 2.5, 4, 5.5, 5.5, 2, 2, 2, 4]
    races = Races(np.array([0, 6, 10]), np.array([0, 1, 2, 3, 4, 5, 5, 3, 1, 0], np.int32)[order], places)
    at, steps = np.random.default_rng(0).normal(size=6), 1e-6 * np.eye(6)
    (values, gradient), moved = (
        likelihood.log_likelihoods(races, at),
        [likelihood.log_likelihoods(races, at + s) for s in steps],
    )
    assert [(own.sum() - values.sum()) / 1e-6 for own, _ in moved] == pytest.approx(gradient, abs=1e-4)
    assert np.array([(gradient - own) / 1e-6 for _, own in moved]) == pytest.approx(
        likelihood.hessian(races, at), abs=1e-4
    )


def test_detect_finds_the_three_kinds_of_change_and_none_where_there_is_none():
    changes = {60: "reverse", 120: "even,block-reverse", 180: "even,block-exchange"}
    found = shiftwatch.detect(shiftwatch.simulate("plackett-luce", 240, start="starters=10", changes=changes, teams=10))
    assert [change["index"] for change in found["changepoints"]] == pytest.approx(list(changes), abs=4)
    assert (found["model"], found["events"]) == ("plackett-luce", 240)
    assert found["changepoints"][0]["summary"].startswith("The order changed. team")
    assert shiftwatch.detect(shiftwatch.simulate("plackett-luce", 120, teams=10))["changepoints"] == []
