import csv
import re
from itertools import pairwise

import numpy as np
import pytest

import shiftwatch
from benchmarks.online import alerts, watch
from benchmarks.seasons import League, seasons
from shiftwatch.connectors.wire.batch import Batch
from tests.support.commands import Monitor, run, written
from tests.support.monitor import alerts_of, shard, table_batch, texts

LEAGUE = League()
QUIET = seasons(LEAGUE, 12, 0)


def turned(*changes, years=8):
    shifts = np.zeros((years * LEAGUE.rounds, LEAGUE.teams))
    for team, start, by in changes:
        shifts[start:, team] = by
    return seasons(LEAGUE, years, 1, shifts)


def applied(columns):
    return shard().apply(table_batch(**columns), dead_letters=False, forecasts=True)


def log_loss(columns, outcomes):
    wins, losses = np.array([(forecast.win, forecast.loss) for forecast in applied(columns).forecasts]).T
    return -np.log(np.choose(outcomes + 1, [losses, 1 - wins - losses, wins]))[1000:].mean()


def as_lines(played):
    columns = {name: values.tolist() for name, values in played.columns().items()}
    return [
        str(dict(zip(columns, row, strict=True))).replace("'", '"').encode()
        for row in zip(*columns.values(), strict=True)
    ]


def test_margins_forecast_better_than_results_whatever_their_scale_and_despite_routs():
    played = seasons(League(drift=0.5), 12, 2)
    columns, outcomes = played.columns(), played.matches.outcomes
    scored = log_loss(columns, outcomes)
    assert scored < log_loss(
        columns | {name: np.sign(columns[name]) for name in ("home_score", "away_score")}, outcomes
    )
    assert log_loss(
        columns | {name: 50 * columns[name] for name in ("home_score", "away_score")}, outcomes
    ) == pytest.approx(scored, abs=1e-6)
    columns["home_score"][500::500] *= 1000
    assert log_loss(columns, outcomes) < scored + 0.002


def test_a_forecast_knows_nothing_of_its_own_match_or_later_ones():
    columns = QUIET.columns()
    changed = columns | {"home_score": np.where(np.arange(len(QUIET.margins)) < 3000, columns["home_score"], 9)}
    ours, theirs = (applied(each).forecasts for each in (columns, changed))
    assert ours[:3001] == theirs[:3001]
    assert ours[3001:] != theirs[3001:]


def test_two_teams_that_turn_in_one_month_are_two_alerts_within_the_season_with_true_records():
    played = turned((3, 200, 1.8), (11, 201, -1.8))
    found = [
        a for a in alerts_of(table_batch(**played.columns())) if 2000 < a["detected_index"] <= 2200 and a["drivers"]
    ]
    rose, fell = (next(a for a in found if a["summary"].startswith(words)) for words in ("team3. rose", "team11. fell"))
    assert rose["incident"] != fell["incident"]
    since = played.matches[rose["index"] : rose["detected_index"]]
    own = np.append(since.outcomes[since.first == 3], -since.outcomes[since.second == 3])
    assert "won {}, drew {} and lost {} of".format(*((own == way).sum() for way in (1, 0, -1))) in rose["summary"]
    places = [list(rose[side]["strengths"]).index("team3.") + 1 for side in ("before", "after")]
    assert list(map(int, re.findall(r"(\d+)(?:st|nd|rd|th)", rose["summary"]))) == list(dict.fromkeys(places))


def test_home_advantage_fading_and_returning_are_both_told():
    played = seasons(League(home=0.6), 12, 3, homes=np.where(np.arange(456) // 76 == 3, -0.6, 0))
    said = [
        (a["summary"].partition(":")[0], a["detected_index"] // 380) for a in alerts_of(table_batch(**played.columns()))
    ]
    assert {("Home advantage faded", 6), ("Home advantage grew", 8)} <= set(said)


def test_a_team_that_has_left_drops_out_and_a_promoted_one_starts_where_earlier_ones_proved_to_be():
    columns = turned(*((team, 0, -1.5) for team in (0, 1, 2))).columns()
    season = np.arange(len(columns["home"])) // 380
    for side in ("home", "away"):
        columns[side] = np.array(
            [
                f"{n}{s}" if n in ("team0.", "team1.", "team2.") else n
                for n, s in zip(columns[side], season, strict=True)
            ]
        )
    (state := shard()).apply(table_batch(**{name: values[: 7 * 380 + 10] for name, values in columns.items()}), False)
    assert state.streams["default"].open_segment()["ratings"]["team0.7"]["value"] < -0.5
    state.apply(table_batch(**{name: values[7 * 380 + 10 :] for name, values in columns.items()}), False)
    assert set(state.streams["default"].open_segment()["ratings"]) == set(columns["home"][-380:])


def test_the_default_is_about_one_false_alarm_a_year_and_an_arena_is_quieter_than_that_per_match():
    played = seasons(LEAGUE, 80, 4)
    assert 40 <= len(alerts(watch(played.matches, seconds=played.seconds, margins=played.margins))) <= 130
    arena = seasons(League(100, 6000, home=0), 1, 4).matches
    assert alerts(watch(arena, seconds=1e9 + 0.864 * np.arange(len(arena)))) == []


def test_batches_and_restarts_change_no_rating():
    events = table_batch(**turned((3, 200, 1.8)).columns()).events
    (whole := shard()).apply(Batch(events), dead_letters=False)
    state, published = shard(), []
    for start, end in pairwise([0, 1, 2, 99, *range(101, len(events), 197), None]):
        state.apply(Batch(events[start:end]), dead_letters=False)
        published += texts(state)
        stored, state = state.snapshot()(), shard()
        state.restore([stored])
    assert published == texts(whole)


def test_detect_names_no_team_that_was_not_playing_at_the_time():
    columns = turned((3, 100, 2.5), (4, 100, -2.5), (5, 100, 2.5), (6, 250, 4)).columns()
    for side in ("home", "away"):
        columns[side] = np.where((columns[side] == "team6.") & (np.arange(3040) >= 2500), "latecomer", columns[side])
    (change,) = shiftwatch.detect(columns, changes=1)["changepoints"]
    assert abs(change["index"] - 1000) < 100
    assert "latecomer" not in change["summary"]


def test_the_file_of_forecasts_has_each_match_once_through_a_resumption():
    events = as_lines(QUIET)
    run("watch", written(events), "--forecasts", "whole.csv")
    part = written(events[:2000])
    run("watch", part, "--state", "state", "--forecasts", "parts.csv")
    with open("parts.csv", "a") as file, open(part, "ab") as source:
        file.write("default,2000,a row that a crash left")
        source.write(b"\n".join(events[2000:]) + b"\n")
    run("watch", part, "--state", "state", "--forecasts", "parts.csv")
    with open("whole.csv") as whole, open("parts.csv") as parts:
        assert (rows := list(csv.DictReader(whole))) == list(csv.DictReader(parts))
    assert list(rows[0]) == ["stream", "index", "time", "first", "second", "p_first", "p_draw", "p_second"]
    assert [int(row["index"]) for row in rows] == list(range(len(events)))
    assert sum(float(rows[-1][name]) for name in ("p_first", "p_draw", "p_second")) == pytest.approx(1)


def test_the_forecast_route():
    with Monitor("serve") as monitor:
        monitor.post(
            b"\n".join([*as_lines(turned((3, 0, 3), years=3)), b'{"source": 1, "target": 2, "stream": "a/b"}'])
        )

        def asked(query, stream="default"):
            return monitor.get(f"/v1/streams/{stream}/forecast?{query}")

        home, neutral = (asked(f"first=team3.&second=team4.{more}").json() for more in ("", "&neutral=true"))
        assert home["p_first"] > neutral["p_first"] > 0.6
        assert asked("first=team4.&second=team3.&neutral=true").json()["p_second"] == neutral["p_first"]
        assert home["p_first"] + home["p_draw"] + home["p_second"] == pytest.approx(1, abs=1e-5)
        faults = [
            ("first=team3.&second=nobody",),
            ("first=team3.&second=team3.",),
            ("first=1&second=2", "a%2Fb"),
            ("first=1&second=2", "x"),
        ]
        assert [asked(*fault).status_code for fault in faults] == [404, 400, 400, 404]
