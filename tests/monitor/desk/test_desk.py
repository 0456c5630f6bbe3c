import csv
import io
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shiftwatch
from shiftwatch.core.native.state import loaded, saved
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.desk.league_copy import LeagueCopy
from shiftwatch.monitor.state.serialization import pack, unpack
from tests.support.commands import Monitor, run, written
from tests.support.monitor import batch_of, records_of, shard
from tests.support.seasons import as_fixtures, clubs, points_of, season

CLUBS = clubs(12)


@cache
def seasons():
    """Four seasons. In the last, a newcomer has replaced the weakest club."""
    rng = np.random.default_rng(0)
    promoted = {"Névé FC" if name == "Club 11" else name: strength for name, strength in CLUBS.items()}
    return [season(rng, promoted if year == 3 else CLUBS, year) for year in range(4)]


def before_last_season(played=0, **options):
    monitor = shiftwatch.Monitor(**options)
    *past, last = seasons()
    monitor.update([match for own in past for match in own] + as_fixtures(last) + last[:played])
    return monitor


def test_a_season_runs_from_its_fixtures_to_its_last_day():
    monitor = before_last_season(points="2,1,0")
    last = seasons()[-1]
    for played in (0, 60, len(last)):
        monitor.update(last[:played])
        teams = monitor.outlook()
        so_far = points_of(last[:played], (2, 1, 0))
        assert {team["name"]: team["points"] for team in teams} == dict.fromkeys(points_of(last), 0) | so_far
        assert sum(team["final_points"]["value"] for team in teams) == pytest.approx(2 * len(last), abs=1e-3)
        places = np.array([team["places"] for team in teams])
        assert np.allclose([places.sum(axis=0), places.sum(axis=1)], 1)
        assert [fixture["id"] for fixture in monitor.fixtures()] == [match["id"] for match in last[played:]]
        assert teams == pickle.loads(pickle.dumps(monitor)).outlook()
    assert all(set(team["final_points"].values()) == {team["points"]} for team in teams)


def test_an_outlook_agrees_with_the_forecasts_of_its_fixtures():
    monitor = before_last_season(played=60)
    expected = {team["name"]: team["points"] for team in monitor.outlook()}
    for fixture in monitor.fixtures():
        expected[fixture["first"]] += 3 * fixture["p_first"] + fixture["p_draw"]
        expected[fixture["second"]] += 3 * fixture["p_second"] + fixture["p_draw"]
    assert {team["name"]: team["final_points"]["value"] for team in monitor.outlook()} == pytest.approx(
        expected, abs=0.6
    )


def test_a_newcomer_has_a_forecast_and_one_who_has_stopped_is_said_to_have():
    fixture = next(own for own in before_last_season().fixtures() if own["first"] == "Névé FC")
    assert fixture["newcomers"] == ["Névé FC"]
    assert fixture["p_first"] + fixture["p_draw"] + fixture["p_second"] == pytest.approx(1, abs=1e-5)
    forecast = before_last_season(played=100).forecast("club 11", "neve fc")
    assert (forecast["first"], forecast["second"], forecast["stopped"]) == ("Club 11", "Névé FC", ["Club 11"])


@pytest.mark.parametrize("typed", ["Névé", "Neve FK"])
def test_a_near_miss_gets_suggestions(typed):
    with pytest.raises(LookupError, match="Did you mean Névé FC"):
        before_last_season().forecast(typed, "Club 1")


def test_a_pair_may_be_typed_as_a_file_has_it():
    monitor = shiftwatch.Monitor()
    monitor.update([{"winner": ["Ann", "Bo"], "loser": ["Cy", "Di"]}] * 5)
    assert monitor.forecast("Ann / Bo", "Cy & Di") == monitor.forecast(["Ann", "Bo"], ["Cy", "Di"])


def test_the_track_record_is_that_of_the_forecasts_made_before_each_match():
    matches = [match for own in seasons() for match in own]
    run(
        "watch",
        written([json.dumps(match).encode() for match in matches]),
        "--forecasts",
        "f.csv",
        "--ratings",
        "r.csv",
    )
    forecasts, ratings = (
        list(csv.DictReader(io.StringIO(Path(own).read_text("utf-8-sig")))) for own in ("f.csv", "r.csv")
    )
    columns = [("p_draw", "p_first", "p_second")[np.sign(own["home_score"] - own["away_score"])] for own in matches]
    loss = -np.mean([np.log(float(row[column])) for row, column in zip(forecasts, columns, strict=True)])
    monitor = shiftwatch.Monitor()
    monitor.update(matches)
    record = monitor.accuracy()
    assert (record["matches"], record["log_loss"]) == (len(matches), pytest.approx(loss, abs=1e-3))
    assert sum(own["count"] for own in record["calibration"]) == 2 * len(matches)
    assert [(row["name"], float(row["value"])) for row in ratings] == [
        (own["name"], own["value"]) for own in monitor.ratings()
    ]
    assert "Club 11" not in {row["name"] for row in ratings}


def test_a_history_reaches_back_beyond_the_buffer_and_ends_as_the_table_does(monkeypatch):
    monkeypatch.setattr(MatchBuffer.__init__, "__defaults__", (None, 150))
    monitor = before_last_season(played=132)
    leader = monitor.ratings()[0]
    history = monitor.profile(leader["name"])["history"]
    assert history[0]["index"] == 250
    assert history[-1]["value"] == pytest.approx(leader["value"], abs=1e-3)
    assert leader["value"] == pytest.approx(monitor.finish()[-1]["ratings"][leader["name"]]["value"], abs=1e-5)
    assert monitor.profile("Club 11")["stopped"]


def test_an_alert_says_what_a_turn_does_to_the_outlook_whatever_the_batches():
    rng = np.random.default_rng(1)
    past = [match for year in range(3) for match in season(rng, clubs(20), year)]
    last = season(rng, clubs(20) | {"Club 19": 3}, 3)
    feed = past + as_fixtures(last) + last
    monitor = shiftwatch.Monitor()
    records = [record for start in range(0, len(feed), 97) for record in monitor.update(feed[start : start + 97])]
    assert records == records_of(feed, finish=False)
    summary = next(own["summary"] for own in records if own.get("summary", "").startswith("Club 19 rose"))
    now, before = (int(word.strip(".")) for word in summary.partition("on course for")[2].split() if word[0].isdigit())
    assert now > before


def test_another_worker_gives_the_same_answers():
    state = shard()
    state.apply(batch_of([*seasons()[2], *as_fixtures(seasons()[3])]), dead_letters=False)
    league = state.streams["default"].league()
    sent = loaded(LeagueCopy, unpack(pack(saved(LeagueCopy, league.shared()))))
    own, other = (Desk(each, (3, 1, 0)) for each in (league, sent))
    for ask in (Desk.outlook, Desk.accuracy, lambda desk: desk.fixtures()[:], lambda desk: desk.profile("Club 1")):
        assert ask(own) == ask(other)


def test_races_have_a_table_of_teams_and_a_track_record_but_no_outlook():
    monitor = shiftwatch.Monitor()
    starters = [{"competitor": name, "team": f"{name} Racing", "position": k} for k, name in enumerate("abc", 1)]
    monitor.update([starter | {"event": race} for race in range(10) for starter in starters])
    assert [team["name"] for team in monitor.ratings(teams=True)] == ["a Racing", "b Racing", "c Racing"]
    assert [result["place"] for result in monitor.profile("b racing")["results"]] == [2] * 10
    assert monitor.accuracy()["favourite_won"] == 0.9
    with pytest.raises(ValueError, match="of races"):
        monitor.outlook()


def test_the_routes_give_what_python_gives():
    expected = before_last_season(played=60)
    *past, last = seasons()
    with Monitor("serve") as monitor:
        monitor.post(json.dumps([match for own in past for match in own] + as_fixtures(last) + last[:60]))

        def get(route, **parameters):
            return monitor.get(f"/v1/streams/default/{route}", params=parameters)

        assert get("ratings", limit=5, cursor=5).json() == {
            "ratings": expected.ratings()[5:10],
            "total": 12,
            "next": 10,
        }
        assert get("ratings", search="NEVE").json()["ratings"] == expected.ratings(search="névé") != []
        assert get("fixtures", competition="league").json()["fixtures"] == expected.fixtures()
        assert get("outlook").json()["teams"] == expected.outlook()
        assert get("accuracy").json() == expected.accuracy()
        assert get("profile", name="club 3").json() == expected.profile("Club 3")
        assert get("profile", name="Clab 3").json()["suggestions"][0] == "Club 3"
        assert get("outlook", format="csv").text.startswith("\ufeffname,points,final_points.value")
        assert get("outlook", competition="cup").status_code == 404


def test_fit_gives_intervals_for_ranks():
    matches = pd.DataFrame([match for own in seasons()[:3] for match in own])
    ranks = pd.DataFrame(shiftwatch.fit(matches)["ranks"]).T
    true_ranks = ranks.index.str.removeprefix("Club ").astype(int) + 1
    assert ((ranks.low <= true_ranks) & (true_ranks <= ranks.high)).sum() >= 10
    assert (ranks.high - ranks.low).mean() < 6
    assert list(pd.json_normalize(shiftwatch.detect(matches)["evidence"])) == ["index", "time", "value"]


@pytest.mark.parametrize("analyse", [shiftwatch.fit, shiftwatch.detect])
@pytest.mark.parametrize(("column", "mapped"), [("context", {}), ("pitch", {"context": "pitch"})])
def test_several_contexts_are_refused_until_they_are_pooled_or_one_is_chosen(analyse, column, mapped):
    plain = pd.DataFrame(seasons()[0])
    is_wet = plain.index % 2 == 0
    matches = plain.assign(**{column: ["wet" if wet else "dry" for wet in is_wet]})
    with pytest.raises(ValueError, match="give --map context= to pool them"):
        analyse(matches, map=mapped)
    assert analyse(matches, map={"context": ""}) == analyse(plain)
    chosen = analyse(matches, map=mapped, where=f"{column}=wet")
    assert chosen["events"] == is_wet.sum()
    assert chosen["warnings"] == analyse(plain[is_wet])["warnings"]


def without(matches, *fields):
    return [{key: value for key, value in match.items() if key not in fields} for match in matches]


@pytest.mark.parametrize(
    "case", ["next season", "fixtures before history", "late result", "postponed", "no labels on results", "no ids"]
)
def test_the_outlook_stays_with_the_season_that_is_being_played(case):
    past, last = seasons()[2:]
    fixtures = as_fixtures(last)
    far = fixtures[-1] | {"time": fixtures[-1]["time"] + 60 * 86_400}
    feed = {
        "next season": [*past, *fixtures, *last[:60], far | {"id": "next", "season": "4"}],
        "fixtures before history": [*fixtures, *past, *last[:60]],
        "late result": [*past[:-1], *fixtures, *last[:60], past[-1]],
        "postponed": without([*past, *fixtures, *last[:60], far], "season"),
        "no labels on results": [*past, *fixtures, *without(last[:60], "season", "competition")],
        "no ids": without([*past, *(own | {"time": own["time"] + 54_000} for own in fixtures), *last[:60]], "id"),
    }[case]
    monitor = shiftwatch.Monitor(points="2,1,0")
    monitor.update(feed)
    assert {team["name"]: team["points"] for team in monitor.outlook()} == points_of(last[:60], (2, 1, 0))
    assert sum(team["final_points"]["value"] for team in monitor.outlook()) == pytest.approx(2 * len(last), abs=1e-3)
