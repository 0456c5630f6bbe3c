import csv
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shiftwatch
from benchmarks.field.running import changepoints, watched
from benchmarks.pools import Pool, races
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.event_kind import MAX_STARTERS
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import HOUR
from tests.support.commands import Monitor, run
from tests.support.monitor import batch_of, read, shard, table_batch, texts

SERIES = Pool(20, 20, career=1e9)


def season(change=None, years=5):
    return races(SERIES, years, 0, starters=20, teams=10, change=change)


def from_race(number, gains):
    return lambda ids: gains(ids) * (np.arange(len(ids)) >= number)[:, None]


def row(event, competitor, position, **more):
    return {"event": event, "competitor": competitor, "position": position, **more}


def test_a_new_car_is_one_alert_that_names_the_team_and_its_drivers():
    said = changepoints(watched(season(from_race(70, lambda ids: -6.0 * (ids % 10 == 3)))))
    (alert,) = [
        alert for alert in said if "The team car3 fell" in alert["summary"] and alert["detected_index"] in range(70, 80)
    ]
    assert {driver["name"] for driver in alert["drivers"]} == {"car3", "p3", "p13"}
    assert (alert["kind"], alert["model"]) == ("fall", "plackett-luce")
    assert len(alert["evidence"]["places"]) == len(alert["evidence"]["values"])


def test_the_events_behind_an_alert_about_a_team_are_its_starts():
    monitor = shiftwatch.Monitor()
    starts = pd.DataFrame(season(from_race(70, lambda ids: -6.0 * (ids % 10 == 3))))
    records = monitor.update(starts)
    alert = next(own for own in records if own.get("summary", "").startswith("The team car3 fell"))
    own = starts.query(f"team == 'car3' and {alert['index']} <= event < {alert['detected_index']}")
    expected = [
        [start.competitor, "car3", start.position if start.status == "finished" else None]
        for start in own.sort_values(["event", "position"]).itertuples()
    ]
    assert [[event["first"], event["second"], event["place"]] for event in monitor.events(alert["id"])] == expected


def test_the_summary_counts_races_and_a_correction_is_no_new_one():
    rows = [row(event, name, place) for event in "xy" for place, name in enumerate("abc", 1)] + [row("x", "a", 4)]
    Path("races.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert "Read 6 events in 2 races." in run("watch", "races.jsonl").stderr


def test_a_new_order_is_one_alert_and_closes_a_segment():
    applied = watched(shiftwatch.simulate("plackett-luce", 140, start="starters=20", changes={100: "reverse"}))
    (alert,) = changepoints(applied)
    assert alert["summary"].startswith("The order changed.")
    assert alert["index"] == pytest.approx(100, abs=1)
    (closed,) = [record for record in (json.loads(line.text) for line in applied.lines) if record.get("closed")]
    assert (closed["start"], closed["end"]) == (0, alert["index"])
    assert closed["estimates"]["strengths"]["team20"]["value"] > 0.7


def test_a_forecast_knows_nothing_of_its_own_race_and_its_chances_sum_to_one():
    columns = season()
    changed = columns | {"position": np.where(columns["event"] >= 60, 21 - columns["position"], columns["position"])}
    ours, theirs = (watched(own | {"status": np.full(2000, "finished")}).forecasts for own in (columns, changed))
    assert [name for name, *_ in ours[60].starters] == [name for name, *_ in theirs[60].starters]
    assert np.array(ours[60].starters)[:, 1:].astype(float) == pytest.approx(
        np.array(theirs[60].starters)[:, 1:].astype(float), abs=1e-5
    )
    assert ours[61] != theirs[61]
    assert sum(win for *_, win in ours[60].starters) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("settings", [{}, {"forget_after": "100d"}])
def test_a_race_that_is_split_over_batches_and_restarts_is_one_race(settings):
    columns = races(
        Pool(30, 100, career=0.3),
        2,
        0,
        starters=12,
        teams=4,
        change=from_race(120, lambda ids: 5.0 * (ids % 30 % 4 == 1)),
    )
    events = table_batch(**columns, context=columns["event"] % 3).events
    (whole := shard(**settings)).apply(Batch(events), False)
    state, published, stored = shard(**settings), [], []
    for number, start in enumerate(range(0, len(events), 175)):
        state.apply(Batch(events[start : start + 175]), False)
        state.streams["default"].open_segment()
        published += texts(state)
        stored = [*stored, state.journal_entry()] if number % 3 else [state.snapshot()()]
        (state := shard(**settings)).restore(stored)
    assert published == texts(whole)
    assert '"changepoint"' in "".join(published)
    assert state.streams["default"].open_segment() == whole.streams["default"].open_segment()
    assert (whole.streams["default"].open_segment()["end"], whole.router.failures) == (200, [])


def test_rankings_rows_and_rows_in_any_order_are_the_same_races():
    frame = pd.DataFrame(shiftwatch.simulate("plackett-luce", 40, teams=10))
    rankings = [{"event": event, "ranking": list(own.competitor)} for event, own in frame.groupby("event", sort=False)]
    Path("races.jsonl").write_text("\n".join(map(json.dumps, rankings)))
    frame.sort_values("position", kind="stable").to_csv("scattered.csv", index=False)
    assert shiftwatch.fit("races.jsonl") == shiftwatch.fit(frame) == shiftwatch.fit("scattered.csv")
    by_rows, by_rankings = shiftwatch.Monitor(), shiftwatch.Monitor()
    records = [record for ranking in rankings for record in by_rankings.update(ranking)] + by_rankings.finish()
    assert records == by_rows.update("scattered.csv") + by_rows.finish()
    assert records[-1]["end"] == 40


def test_ties_and_starters_who_did_not_finish_as_people_write_them():
    table = "Race,Driver,Pos,Constructor,Status,Time\nA,ann,1st,x,Finished,1:31:02\n"
    table += "A,bob,T2,x,+1 Lap,\nA,cat,2=,,,\nA,dan,4,y,Engine,\nA,eve,DNF,y,,\n"
    events = read(table).events.to_pydict()
    assert (events["second"], events["home"]) == (["x", "x", "", "y", "y"], [1, 1, 1, 0, 0])
    assert events["margin"][:4] == [1, 2, 2, 4]
    strengths = shiftwatch.fit({"ranking": [json.dumps(["ann", ["bob", "cat"], "dan"]), json.dumps(["dan", "ann"])]})[
        "estimates"
    ]["strengths"]
    assert strengths["bob"] == pytest.approx(strengths["cat"], abs=1e-4)


def test_a_row_that_differs_or_comes_late_corrects_its_race():
    events = [
        row("A", "ann", 1),
        row("A", "bob", 2),
        row("A", "bob", 3),
        row("B", "ann", 1),
        row("A", "bob", 2),
        row("A", "cat", 3),
        row("B", "bob", 2),
    ]
    receipt = (state := shard()).apply(batch_of(events), False).receipt
    assert (receipt.accepted, receipt.skipped, receipt.rejects) == (5, {"correction": 2}, [])
    state.finish()
    assert set(json.loads(state.fresh[-1].text)["ratings"]) == {"ann", "bob", "cat"}


def test_a_name_that_comes_again_next_year_is_another_race():
    events = [
        row("Monza", name, place, time=f"{year}-09-01") for year in (2023, 2024) for place, name in enumerate("ab", 1)
    ]
    assert shiftwatch.Monitor().update(events) == []
    assert shiftwatch.fit(pd.DataFrame(events))["events"] == 2


@pytest.mark.parametrize("order", [1, -1])
def test_races_that_have_the_same_name_each_day_are_all_rated_in_time_order(order):
    starts = [
        (name, 1_700_000_000 + day * 86_400 + hour * 3600 + day % 2 * 900)
        for day in range(6)
        for name, hour in (("Morning", 0), ("Evening", 9))
    ]
    rows = [row(name, own, k, time=time) for name, time in starts for k, own in list(enumerate("abc", 1))[::order]]
    pd.DataFrame(rows).to_csv("races.csv", index=False)
    run("watch", "races.csv", "--forecasts", "made.csv")
    assert pd.read_csv("made.csv")["event"].tolist() == [own["event"] for own in rows]
    assert shiftwatch.fit("races.csv")["events"] == shard().apply(batch_of(rows), False).receipt.accepted / 3 == 12


def test_starters_who_finish_hours_apart_are_one_race():
    places = ["DNF", 1, 2, "DNF", 3]
    rows = [row("Ultra", k, place, time=1_700_000_000 + k * 7200) for k, place in enumerate(places)]
    (state := shard()).apply(batch_of(rows), False)
    assert state.streams["default"].begun == 1


def test_minus_one_is_no_place_and_no_win():
    events = read("race,driver,pos\nA,ann,1\nA,bob,T-2\nA,cat,-1\n").events.to_pydict()
    assert (events["home"], events["margin"][:2]) == ([1, 1, 0], [1, 2])
    assert [reject.reason for reject in batch_of([row("A", "ann", -2)]).rejects] == ["invalid_result"]


def test_a_file_with_a_race_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="the race Big has 100,001 rows"):
        shiftwatch.fit(
            {"event": ["Big"] * (n := MAX_STARTERS + 1), "competitor": range(n), "position": range(n, 0, -1)}
        )


def test_an_hour_of_ticks_closes_a_race():
    (state := shard()).apply(batch_of([row("A", "ann", 1), row("A", "bob", 2)]), False)
    made = [state.apply(Batch(tick=Tick(k * HOUR // 2, (k - 1) * HOUR // 2)), False, True).forecasts for k in (1, 2, 3)]
    assert [[forecast.event for forecast in own] for own in made] == [[], ["A"], []]
    (restored := shard()).restore([state.journal_entry()])
    assert restored.streams["default"].events == 1


def test_large_fields_cost_about_the_same_per_starter_and_one_past_the_limit_is_refused():
    def cost(starters, count):
        generator = np.random.default_rng(0)
        batch = batch_of([{"ranking": generator.permutation(starters).tolist()} for _ in range(count)])
        began = time.process_time()
        assert (state := shard()).apply(batch, False).receipt.accepted == count
        assert not state.router.failures
        return time.process_time() - began

    cost(3, 2)
    assert cost(10_000, 22) < 10 * cost(1000, 22) * 3
    (reject,) = batch_of([{"ranking": list(range(MAX_STARTERS + 1))}]).rejects
    assert "2 to 100,000 names" in reject.message


def test_the_file_of_forecasts_has_each_starter_once_when_a_run_ends_within_a_race():
    lines = pd.DataFrame(season(years=2)).to_csv(index=False).splitlines(keepends=True)
    Path("races.csv").write_text("".join(lines[:411]))
    run("watch", "races.csv", "--state", "state", "--forecasts", "parts.csv")
    Path("races.csv").write_text("".join(lines))
    run("watch", "races.csv", "--state", "state", "--forecasts", "parts.csv")
    run("watch", "races.csv", "--forecasts", "whole.csv")
    with open("whole.csv") as whole, open("parts.csv") as parts:
        assert (rows := list(csv.DictReader(whole))) == list(csv.DictReader(parts))
    assert (list(rows[0]), len(rows)) == (["stream", "index", "time", "event", "competitor", "strength", "p_win"], 800)


def test_races_over_http_and_their_forecast():
    with Monitor("serve") as monitor:
        for k in range(12):
            monitor.post(json.dumps({"event": k, "ranking": ["ann", "bob", ["cat", "dan"]]}).encode())
        monitor.post(json.dumps([row("last", "ann", 1), row("last", "eve", 2)]).encode())
        assert monitor.get("/v1/streams").json()["streams"][0]["events"] == 13

        def asked(query):
            return monitor.get(f"/v1/streams/default/forecast?{query}").json()

        assert [own["competitor"] for own in asked("")["starters"]] == ["ann", "eve"]
        field = asked("competitor=cat&competitor=ann&competitor=bob")["starters"]
        assert [own["competitor"] for own in field] == ["ann", "bob", "cat"]
        assert sum(own["p_win"] for own in field) == pytest.approx(1, abs=1e-5)
        assert asked("first=ann&second=cat")["p_first"] > 0.8
        duel = asked("competitor=ann&competitor=cat")["starters"]
        assert duel[0]["p_win"] == pytest.approx(asked("first=ann&second=cat")["p_first"], abs=1e-5)


@pytest.mark.parametrize(("written", "read_as"), [("13.01.1980", "1980-01-13"), ("29233", "1980-01-13")])
def test_a_time_column_dates_the_race_unless_it_is_each_starters_own(written, read_as):
    def times(*cells):
        rows = "".join(f"a,{name},{place},{cell}\n" for place, name, cell in zip("12", "pq", cells, strict=True))
        return set(map(format_time, read("event,competitor,position,time\n" + rows).events["time"].to_pylist()))

    assert times(written, written) == {f"{read_as}T00:00:00Z"}
    assert times("29233", "29240") == times("1:34:50", "1:35:02") == {None}
