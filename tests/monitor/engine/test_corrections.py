import json
import pickle
from itertools import pairwise

import numpy as np
import pytest

import shiftwatch
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.stream.match_buffer import MatchBuffer
from shiftwatch.core.units import DAY_SECONDS, SECOND
from shiftwatch.monitor.runtime.arrival_times import ArrivalTimes
from tests.support.commands import Monitor, lines, run, written
from tests.support.monitor import batch_of, records_of, shard, texts

START = 1_600_000_000
MATCHES = [json.loads(line) | {"id": k} for k, line in enumerate(lines("bradley-terry", 600, "none"))]
WRONG = [match | {"home_score": 0, "away_score": 5} if k % 7 == 0 else match for k, match in enumerate(MATCHES)]
FEED = [*WRONG[:300], *MATCHES[:300], *WRONG[300:], *MATCHES[300:]]


def findings(records):
    """The last segment, without the fields that tell of its history."""
    return {key: value for key, value in records[-1].items() if key not in ("id", "corrections")}


def standing(records):
    withdrawn = {record["revises"] for record in records if record.get("withdrawn")}
    raised = (record for record in records if record["type"] == "changepoint" and record["id"] not in withdrawn)
    return sorted([driver["name"] for driver in record["drivers"][:1]] for record in raised)


def league(rng, count, teams=8, first_day=0):
    strengths = np.linspace(1, -1, teams)
    for k in range(count):
        home, away = rng.choice(teams, 2, replace=False)
        goals = rng.poisson(1.3 * np.exp(np.array([1, -1]) * (strengths[home] - strengths[away]) / 3)).tolist()
        time = START + (first_day + k) * DAY_SECONDS
        yield {"id": time, "time": time, "home": f"t{home}", "away": f"t{away}", "score": "{}-{}".format(*goals)}


def with_versions(final, rng):
    """A feed whose last word on every match is in `final`."""
    feed = []
    for k, match in enumerate(final):
        later = k + rng.choice([0.5, 3.5, 40.5, 250.5])
        extra = match | {"id": -match["id"], "score": "6-0"}
        feed += {
            0: [(k, match | {"score": "0-7"}), (later, match)],
            1: [(k - 30, match | {"score": "", "status": "scheduled"}), (k, match)],
            2: [(k, match | {"score": "1-0", "status": "live"}), (k, match)],
            3: [(k, match), (k, extra), (later, extra | {"status": "void"})],
            4: [(k, match), (k, extra), (later, {"id": extra["id"], "status": "void"})],
        }.get(rng.integers(40) if k > 30 else None, [(k, match)])
    return [version for _, version in sorted(feed, key=lambda entry: entry[0])]


@pytest.fixture(params=[None, 400])
def buffered_matches(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(MatchBuffer.__init__, "__defaults__", (None, request.param))


@pytest.mark.slow
@pytest.mark.usefixtures("buffered_matches")
@pytest.mark.parametrize("seed", range(2))
def test_the_last_version_wins_exactly_whatever_the_batches_and_restarts(seed):
    rng = np.random.default_rng(seed)
    cuts = rng.integers(1200, size=4)
    options = {"false_alarm_every": 300}
    final = list(league(rng, 1200))
    feed = with_versions(final, rng)
    stored = []
    published = []
    for start, end in pairwise([0, *sorted(cuts), None]):
        (state := shard(**options)).restore(stored)
        assert not state.apply(batch_of(feed[start:end]), dead_letters=False).receipt.rejects
        stored = [state.snapshot()()] if rng.random() < 0.5 else [*stored, state.journal_entry()]
        published += state.saved()
    state.finish()
    records = list(map(json.loads, published + texts(state)))
    assert records == records_of(feed, **options)
    assert len({record["id"] for record in records}) == len(set(map(json.dumps, records)))
    right = records_of(final, **options)
    assert findings(records) == findings(right)
    assert standing(records) == standing(right)


def test_an_alert_that_rested_on_void_results_is_withdrawn_and_a_segment_follows():
    rng = np.random.default_rng(0)
    honest = list(league(rng, 500))
    fixed = [own | {"home": "t7", "away": f"t{k % 7}", "score": "5-0"} for k, own in enumerate(league(rng, 14, 8, 500))]
    monitor = shiftwatch.Monitor()
    monitor.update(honest)
    alert = next(record for record in monitor.update(fixed) if record["type"] == "changepoint")
    later = monitor.update([match | {"status": "void"} for match in fixed])
    (withdrawal,) = (record for record in later if record.get("withdrawn") and record["revises"] == alert["id"])
    assert withdrawal["summary"] == "The alert about t7 rested on a result that has been corrected or taken back."
    assert (later[-1]["type"], later[-1]["corrections"]) == ("segment", 14)
    assert findings(later) == findings(records_of(honest))


@pytest.mark.parametrize("before", [{"id": 7}, {"id": 7, "home": None, "away": "", "home_score": 0, "away_score": 0}])
def test_a_deletion_from_a_database_needs_only_the_id(before):
    def change(op, **rows):
        return {"before": None, "after": None, "source": {"connector": "postgresql"}, "op": op, "ts_ms": 1} | rows

    feed = [*(change("c", after=match) for match in MATCHES[:50]), change("d", before=before)]
    assert records_of(feed)[-1]["ratings"] == records_of([*MATCHES[:7], *MATCHES[8:50]])[-1]["ratings"]


def test_a_deletion_by_id_does_not_make_a_stream_one_of_matches():
    feed = [{"id": 1, "status": "deleted"}, {"source": "a", "target": "b"}, {"id": 2, "status": "deleted"}]
    receipt = (state := shard()).apply(batch_of(feed), dead_letters=False).receipt
    assert (receipt.accepted, receipt.rejects) == (1, [])
    state.finish()
    assert json.loads(texts(state)[-1])["model"] == "directed"


@pytest.mark.parametrize(
    "event",
    [
        {"id": 1, "status": "final", "hosts": "a", "guests": "b"},
        {"home": "a", "away": "b", "status": "final", "tore": "2-1"},
        {"home": "a", "away": "b", "tore": "2-1"},
    ],
)
def test_a_result_that_is_not_understood_is_neither_a_deletion_nor_a_fixture(event):
    (reject,) = batch_of([event]).rejects
    assert "--map" in reject.message


@pytest.mark.parametrize("by_starter", [False, True])
def test_a_penalty_and_a_void_race_leave_the_ratings_of_the_last_versions(by_starter):
    def rows(race, order, **more):
        shared = {"event": f"race {race}", "time": START + 7 * race * DAY_SECONDS} | more
        if not by_starter:
            return [shared | {"ranking": order}]
        return [shared | {"competitor": name, "position": place} for place, name in enumerate(order, 1)]

    rng = np.random.default_rng(1)
    orders = [[f"d{k}" for k in np.argsort(np.arange(6) + rng.normal(0, 2, 6))] for _ in range(40)]
    first = [row for race, order in enumerate(orders) for row in rows(race, order[::-1] if race == 20 else order)]
    void = {"event": "race 35", "status": "void"}
    feed = [*first, *rows(20, orders[20]), *rows(30, orders[30], status="void"), void]
    final = [row for race, order in enumerate(orders) if race not in (30, 35) for row in rows(race, order)]
    assert findings(records_of(feed)) == findings(records_of(final))


def test_fixtures_and_corrections_are_accepted_over_http_and_only_results_are_rated():
    match = {"id": 1, "home": "a", "away": "b"}
    with Monitor("serve") as monitor:
        for version in ({}, {"score": "0-1", "status": "live"}, {"score": "0-1"}, {"score": "2-1"}):
            assert monitor.post(json.dumps(match | version).encode()).json()["accepted"] == 1
        forecast = monitor.get("/v1/streams/default/forecast?first=a&second=b").json()
        assert forecast["p_first"] > forecast["p_second"]


def test_inspect_shows_what_was_understood_and_detects_nothing():
    path = written([json.dumps(match).encode() for match in FEED])
    found = json.loads(run("inspect", path, "--json").stdout)
    assert (found["kept"], found["names"], found["skipped"]) == (600, 10, {"duplicate": 514, "correction": 86})
    shown = run("inspect", path).stdout
    assert all(words in shown for words in ("holds matches", "by its name", "The first events", "the commonest: team"))


def test_a_live_source_goes_on_through_a_column_that_is_not_understood_and_says_so():
    events = [{"home": "p", "away": "q", "result": word} for word in ("H", "Remis") * 5]
    with Monitor("serve") as monitor:
        assert monitor.post(json.dumps(events).encode()).json()["accepted"] == 5
        assert "5 of 10 rows are lost to the column result" in monitor.get("/v1/status").json()["misread"]


def match(score="", **more):
    return {"id": 1, "home": "a", "away": "b", "score": score} | more


def race(year, order):
    return {"event": "Monza", "time": f"{year}-09-01", "ranking": list(order)}


@pytest.mark.parametrize(
    ("feed", "final"),
    [
        ([match("1-0"), match()], [match("1-0")]),
        ([match("1-0", season="1"), match(season="2"), match("0-2", season="2")], [match("1-0"), match("0-2", id=2)]),
        ([match("1-0", home=["a", "c"]), match("1-0", home=["c", "z"])], [match("1-0", home=["c", "z"])]),
        (
            [race(2023, "abc"), race(2024, "abc"), race(2024, "abc"), race(2023, "cba"), race(2023, "cba")],
            [race(2023, "cba"), race(2024, "abc")],
        ),
    ],
    ids=["a schedule sent again", "ids that restart", "a member corrected", "races of one name"],
)
def test_versions_are_told_from_other_events(feed, final):
    found, right = (records_of(events)[-1] for events in (feed, final))
    assert (found["end"], found["ratings"]) == (right["end"], right["ratings"])


def test_a_result_that_is_sent_again_after_its_team_was_forgotten_counts_once():
    rng = np.random.default_rng(0)
    early = [own | {"home": "gone"} for own in league(rng, 20)]
    later = list(league(rng, 300, first_day=20))
    assert records_of([*early, *later, *early], forget_after="60d")[-1]["end"] == 320


def test_in_a_file_a_result_wins_over_its_fixture_though_it_is_dated_earlier():
    rows = [match(status="scheduled", time="2024-08-20 15:00"), match("1-0", status="final", time="2024-08-18")]
    assert shiftwatch.fit(written([json.dumps(row).encode() for row in rows]))["events"] == 1


@pytest.mark.parametrize(("count", "days"), [(5, 100), (200, 100), (200, -100)])
def test_a_date_is_corrected(count, days):
    final = list(league(np.random.default_rng(0), count))
    wrong = final[-3] | {"time": final[-3]["time"] + days * DAY_SECONDS}
    later = list(league(np.random.default_rng(1), 20, first_day=count))
    feed = [*final[:-3], wrong, *final[-2:], final[-3], *later]
    assert findings(records_of(feed)) == findings(records_of([*final, *later]))


def test_a_version_without_a_time_of_its_own_keeps_the_date():
    state = shard()
    times = ArrivalTimes()
    for day, score in enumerate(["1-0", "1-0", "0-1"]):
        batch = batch_of([match(score)])
        batch.arrivals = np.array([(START + day * DAY_SECONDS) * SECOND])
        times.fill(batch, {})
        state.apply(batch, dead_letters=False)
    state.finish()
    last = json.loads(texts(state)[-1])
    assert (last["start_time"], last["corrections"]) == (format_time(START * SECOND), 1)


@pytest.mark.parametrize("place", [100, 196])
def test_a_void_result_leaves_no_trace_in_how_late_ones_are_dated(place):
    rng = np.random.default_rng(0)
    final = [own | {"time": own["time"] - 30 * DAY_SECONDS * (k % 9 == 0)} for k, own in enumerate(league(rng, 220))]
    stray = final[place] | {"id": 1, "time": final[place]["time"] - 60 * DAY_SECONDS}
    feed = [*final[:place], stray, *final[place:197], stray | {"status": "void"}, *final[197:]]
    assert findings(records_of(feed)) == findings(records_of(final))


def test_a_fixture_that_is_voided_counts_as_taken_back():
    feed = [match(status="scheduled"), match(status="void"), match(status="void", id=2)]
    receipt = shard().apply(batch_of(feed), dead_letters=False).receipt
    assert receipt.skipped == {"fixture": 1, "taken_back": 1, "unplayed": 1}


def test_a_competition_keeps_its_first_spelling():
    monitor = shiftwatch.Monitor()
    monitor.update(match("1-0", competition="Serie A"))
    monitor.update([match("1-0", id=2, home="c", competition="SERIE A"), match(id=3, away="d", competition="serie a")])
    assert {row["name"] for row in monitor.ratings(competition="serie a")} == {"a", "b", "c"}
    assert [row["competition"] for row in monitor.fixtures(competition="Serie A")] == ["Serie A"]


def starters(race, order, **more):
    shared = {"event": f"race {race}", "time": START + 7 * race * DAY_SECONDS} | more
    return [
        shared | {"competitor": name, "position": place, "team": f"car {name}"} for place, name in enumerate(order, 1)
    ]


@pytest.mark.parametrize("race", [1, 2], ids=["closed", "open"])
@pytest.mark.parametrize("change", [{"team": "car a"}, {"position": "DNS"}, {"status": "Did not start"}], ids=str)
def test_a_starter_is_corrected(change, race):
    first = [row for number in range(3) for row in starters(number, "abcd")]
    row = 4 * race + 3
    final = [*first[:row], first[row] | change, *first[row + 1 :]]
    found = findings(records_of([*first, final[row]]))
    assert found == findings(records_of(final))
    assert found != findings(records_of(first))


def test_races_of_one_name_and_time_in_two_competitions_are_two():
    upper = starters(0, "abc", competition="F1")
    lower = starters(0, "xyz", competition="F2")
    monitor = shiftwatch.Monitor()
    monitor.update([*upper, *lower, *starters(1, "cba", competition="F1")])
    monitor = pickle.loads(pickle.dumps(monitor))
    monitor.update(starters(0, "cba", competition="f1"))
    assert monitor.finish()[-1]["end"] == 3
    tables = ["".join(row["name"] for row in monitor.ratings(competition=name)) for name in ("F1", "F2")]
    assert tables == ["cba", "xyz"]
    mixed = written([json.dumps(row).encode() for pair in zip(upper, lower, strict=True) for row in pair])
    assert shiftwatch.fit(mixed)["events"] == 2


def test_a_profile_names_the_whole_of_an_opposing_line_up():
    monitor = shiftwatch.Monitor()
    monitor.update([match("1-0", home=["a", "b"], away=["c", "d"]), match("1-0", id=2, home="e", away="b")])
    assert [row["opponents"] for row in monitor.profile("b")["results"]] == [["e"], ["c", "d"]]
    assert monitor.profile("d")["results"][0]["opponent"] == "a/b"
