"""Open pools, line-ups and contexts."""

import json

import numpy as np
import pytest

import shiftwatch
from benchmarks.field.running import changepoints, watched
from benchmarks.pools import Pool, matches
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.event_kind import MAX_LINEUP
from tests.support.commands import Monitor
from tests.support.monitor import batch_of, read, shard, table_batch, texts

DAY = 86400


def loss(forecasts):
    return -np.log([forecast.win for forecast in forecasts[1000:]]).mean()


def last_segment(columns):
    (state := shard()).apply(table_batch(**columns), False)
    return state.streams["default"].open_segment()


def test_debuts_are_forecast_better_than_by_a_coin_where_newcomers_are_weak_and_most_leave():
    generator = np.random.default_rng(0)
    regulars, debut = generator.permuted(np.tile(np.arange(30), (4000, 1)), axis=1), generator.random(4000) < 0.3
    one, other = regulars[:, 0], np.where(debut, 100 + np.arange(4000), regulars[:, 1])
    won = generator.logistic(size=4000) + 1.2 * debut > 0
    forecasts = watched({"winner": np.where(won, one, other), "loser": np.where(won, other, one)}).forecasts
    assert loss([forecast for forecast, first in zip(forecasts, debut, strict=True) if first]) < 0.62


def test_the_table_is_cautious_about_a_newcomer_and_drops_who_stopped_but_keeps_their_rating():
    columns = matches(Pool(40, 1500, career=1e9), 3, 0)
    best = next(iter(last_segment(columns)["ratings"]))
    playing = np.flatnonzero(
        (columns["time"] < columns["time"][1500]) | ((columns["winner"] != best) & (columns["loser"] != best))
    )
    columns = {name: own[playing].astype(object if name != "time" else np.int64) for name, own in columns.items()}
    columns["winner"][-3:] = "newcomer"
    table = last_segment(columns)["ratings"]
    assert best not in table
    assert list(table).index("newcomer") > sum(own["value"] > table["newcomer"]["value"] for own in table.values()) + 3
    columns["loser"][-1] = best
    assert last_segment(columns)["ratings"][best]["value"] > 0.6


def test_a_leaders_decline_is_told_and_the_same_decline_far_down_the_table_is_not():
    pool, quiet = Pool(150, 6000, career=1e9), {}
    order = list(last_segment(matches(pool, 2, 1))["ratings"])
    for name in (order[1], order[120]):
        quiet[name] = int(name[1:])

    def decline(ids):
        return -1.6 * np.isin(ids, list(quiet.values())) * (np.arange(len(ids)) > 7000)[:, None]

    said = [alert["summary"] for alert in changepoints(watched(matches(pool, 2, 1, change=decline)))]
    assert any(f"{order[1]} fell" in summary for summary in said)
    assert not any(f"{order[120]} fell" in summary or " joined" in summary for summary in said)


@pytest.mark.slow
def test_each_member_of_a_lineup_is_rated_and_can_be_the_subject_of_an_alert():
    columns = matches(
        Pool(20, 1500, 1e9), 2, 0, side=3, change=lambda ids: 2.5 * (ids == 7) * (np.arange(3000) > 2000)[:, None]
    )
    applied = watched(columns)
    rise = next(alert for alert in changepoints(applied) if alert["summary"].startswith("p7 rose"))
    assert rise["detected_index"] in range(2000, 2300)
    assert all(side.count("/") == 2 for side in rise["evidence"]["opponents"])
    as_names = {side: ["+".join(sorted(own)) for own in columns[side]] for side in ("winner", "loser")}
    assert loss(applied.forecasts) < loss(watched(as_names).forecasts) - 0.05
    assert watched(as_names, split=["winner=+"]).forecasts == watched({s: columns[s] for s in as_names}).forecasts
    (change,) = shiftwatch.detect(columns, changes=1)["changepoints"]
    assert (change["drivers"][0]["name"], change["index"]) == ("p7", pytest.approx(2000, abs=150))


def test_a_fit_of_lineups_is_the_plain_fit_when_partners_never_part():
    columns = shiftwatch.simulate("bradley-terry", 1500, start="home_advantage=0.4,draw=0.2", teams=6)
    plain = shiftwatch.fit(columns)["estimates"]
    paired = shiftwatch.fit(columns | {side: [[n, f"{n}b"] for n in columns[side]] for side in ("home", "away")})[
        "estimates"
    ]
    for name in ("home_advantage", "draw"):
        assert paired[name] == pytest.approx(plain[name], abs=1e-3)
    assert 2 * paired["strengths"]["team1b"]["value"] == pytest.approx(plain["strengths"]["team1"]["value"], abs=1e-3)


def on_surfaces():
    clay = np.random.default_rng(5).random(3000) < 0.5
    columns = matches(
        Pool(20, 1500, 1e9), 2, 0, change=lambda ids: np.where(clay[:, None] == (ids % 2 == 0), 0.8, -0.8)
    )
    return columns | {"surface": np.where(clay, "clay", "grass")}


def test_a_context_improves_forecasts():
    assert (
        loss(watched(on_surfaces(), map=["context=surface"]).forecasts) < loss(watched(on_surfaces()).forecasts) - 0.03
    )


def test_batches_restarts_and_expiry_change_no_record_of_mixed_singles_lineups_and_contexts():
    generator = np.random.default_rng(0)
    events = []
    for k in range(1200):
        names, size = [f"p{k // 40 + own}" for own in generator.permutation(12)], 1 + (k > 300) * generator.integers(3)
        context = {"context": f"map{k // 100 + k % 3}"} if k % 4 else {}
        events.append(
            {
                "winner": names[:size],
                "loser": names[size : 2 * size + k % 2 * (k > 600)],
                "time": 1e9 + k * DAY,
                **context,
            }
        )
    events = batch_of(events).events
    (whole := shard(forget_after="60d")).apply(Batch(events), False)
    state, published = shard(forget_after="60d"), []
    for start in range(0, len(events), 97):
        state.apply(Batch(events[start : start + 97]), False)
        published += texts(state)
        stored, state = state.snapshot()(), shard(forget_after="60d")
        state.restore([stored])
    assert published == texts(whole)
    assert not whole.router.failures
    assert whole.streams["default"].intake.names.remembered < 25


def test_a_faulty_lineup_is_rejected_with_its_cause():
    large = "/".join(map(str, range(MAX_LINEUP + 1)))
    batch = batch_of(
        [
            {"winner": ["a", "b"], "loser": ["b", "c"]},
            {"winner": [], "loser": "c"},
            {"winner": large.split("/"), "loser": "x"},
        ]
    )
    assert not len(batch.events)
    for reject, words in zip(
        batch.rejects, ("b is on both sides", "expected a name", "the limit for a side is 50"), strict=True
    ):
        assert words in reject.message
    assert read("winner,loser\nb / a,c/d\n", split=["loser=/"]).events["first"].to_pylist() == ["a\0b"]


@pytest.mark.slow
def test_the_forecast_route_takes_lineups_and_a_context():
    columns = {name: own.tolist() for name, own in on_surfaces().items()}
    lines = [json.dumps(dict(zip(columns, row, strict=True))).encode() for row in zip(*columns.values(), strict=True)]
    with Monitor("serve", "--map", "context=surface", "--split", "winner=/") as monitor:
        monitor.post(b"\n".join(lines))

        def asked(query):
            return monitor.get(f"/v1/streams/default/forecast?{query}")

        clay, any_surface, grass = (
            asked(f"first=p0&second=p1&context={c}").json()["p_first"] for c in ("clay", "", "grass")
        )
        assert clay > any_surface + 0.1 > grass + 0.2
        doubles = asked("first=p0&first=p2&second=p1&second=p3&context=clay").json()
        assert doubles == asked("first=p0/p2&second=p1/p3&context=clay").json()
        faults = "first=p0&second=p1&context=ice", "first=p0&first=p1&second=p1", "first=clay&second=p1", "first=p0", ""
        assert [asked(fault).status_code for fault in faults] == [404, 400, 404, 400, 400]
