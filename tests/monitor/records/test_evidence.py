"""What an alert keeps, held against the events themselves."""

import json
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.traffic import MONDAY, population, rhythmic_times, with_account
from shiftwatch.connectors.wire.records import encode
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.span import Span
from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.desk.pages import league_page
from shiftwatch.monitor.engine.chart_data import picture
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.report import views
from tests.support.commands import lines, of_type
from tests.support.monitor import alerts_of, batch_of, records_of, shard, table_batch

NEW = 999_999
SOURCES, QUIET = population(40_000, 20_000, 0)
TARGETS = with_account(QUIET, NEW, 30_000, 33_000, 0.2)
EDGES = table_batch(source=SOURCES, target=TARGETS, time=MONDAY + np.arange(40_000.0))
LEAGUE = lines("bradley-terry", 3000, "2000:team3=4")
MATCHES = [(match["home"], match["away"])[:: 1 if match["home_score"] else -1] for match in map(json.loads, LEAGUE)]
"""The winner first."""


def history_of(records):
    (history := RecordStore(None)).add(list(map(encode, records)))
    return history


def picture_after(batch):
    (state := shard()).apply(batch, dead_letters=False)
    stream = state.streams["default"]
    return picture(stream.detectors, stream.intake.names)


def test_a_take_off_shows_the_accounts_share_its_senders_and_real_edges():
    alert = alerts_of(EDGES, signals="account")[0]
    evidence, since = alert["evidence"], slice(alert["index"], alert["detected_index"])
    shares = [(TARGETS[a:b] == NEW).mean() for a, b in pairwise(evidence["indices"])]
    assert evidence["values"] == pytest.approx(shares, abs=1e-4)
    assert evidence["indices"][0] < alert["index"] < evidence["indices"][-1] == alert["detected_index"]
    senders = Counter(map(str, SOURCES[since][TARGETS[since] == NEW]))
    assert [party["events"] for party in evidence["parties"]] == sorted(senders.values(), reverse=True)[:5]
    assert all(senders[party["name"]] == party["events"] for party in evidence["parties"])
    assert len(evidence["examples"]) == 5
    for edge in evidence["examples"]:
        place = round(parse_time(edge["time"]) / 1e6 - MONDAY)
        assert (edge["first"], edge["second"]) == (str(SOURCES[place]), str(NEW))


def test_a_rush_shows_true_rates_leaving_a_band_that_held_before():
    times = rhythmic_times(17, 300, 1, lambda days: np.where((days >= 15.5) & (days < 15.6), 6.0, 1.0))
    sources, targets = population(len(times), 20_000, 1)
    evidence = alerts_of(table_batch(source=sources, target=targets, time=times), signals="volume")[0]["evidence"]
    bounds = np.array([parse_time(time) / 1e6 for time in evidence["times"]])
    assert evidence["values"] == pytest.approx(3600 * np.histogram(times, bounds)[0] / np.diff(bounds), abs=0.01)
    assert evidence["values"][-1] > 3 * evidence["usual_high"][-1]
    assert np.mean(evidence["usual_low"]) < np.median(evidence["values"]) < np.mean(evidence["usual_high"])


def test_a_turn_shows_the_teams_own_matches_and_a_rating_that_rises():
    alert = next(a for a in of_type(records_of(LEAGUE), "changepoint") if a["summary"].startswith("team3 rose"))
    evidence = alert["evidence"]
    for index, result, opponent in zip(evidence["indices"], evidence["results"], evidence["opponents"], strict=True):
        sides = ("team3", opponent) if result == "won" else (opponent, "team3")
        assert MATCHES[index] == sides
    assert evidence["values"][-1] > evidence["values"][0]


def test_an_ending_leads_its_page_and_shows_the_whole_episode():
    alert, *_, end = records = alerts_of(EDGES, signals="account")
    (change,) = views.merge_revisions(history_of(records).alert(alert["id"]))
    assert change["evidence"]["indices"][-1] == end["detected_index"]
    assert change["summary"].startswith(f"The run on {NEW} is over")
    assert change["size"]["events"] == change["drivers"][0]["events"] == (TARGETS == NEW).sum()
    senders = Counter(map(str, SOURCES[TARGETS == NEW]))
    assert [party["events"] for party in change["evidence"]["parties"]] == sorted(senders.values(), reverse=True)[:5]


def test_alerts_are_sifted_by_signal_name_and_rarity():
    alert = alerts_of(EDGES, signals="account")[0]
    history = history_of([alert, *(turns := of_type(records_of(LEAGUE), "changepoint"))])

    def found(**wanted):
        return {entry.record["id"] for entry in history.alerts(AlertFilter(**wanted), None, 100)}

    assert found(signal="account") == found(name="9999") == {alert["id"]}
    assert found(signal="model") == {turn["id"] for turn in turns} >= found(name="TEAM3") != set()
    assert found(name="%") == found(signal="volume") == found(stream="other") == set()
    rarity = alert["rarity"]["events"]
    assert found(signal="account", rarer_than=Span(events=int(rarity / 2))) == {alert["id"]}
    assert found(signal="account", rarer_than=Span(events=int(rarity * 2))) == set()


def test_a_stream_shows_its_volume_and_who_is_rising():
    shown = picture_after(type(EDGES)(EDGES.events[:32_000]))
    assert shown["chart"]["values"] == pytest.approx([3600] * len(shown["chart"]["values"]))
    (rising,) = shown["accounts"]["target"]["rising"][:1]
    assert (rising["name"], rising["before"], rising["events"]) == (str(NEW), 0, (TARGETS[30_000:32_000] == NEW).sum())


def test_a_league_shows_its_table_with_true_form():
    (state := shard()).apply(batch_of(LEAGUE), dead_letters=False)
    table = league_page(Desk(state.streams["default"].league(), (3, 1, 0)))["table"]
    assert table[0]["name"] == "team3"
    for row in table:
        own = [match for match in MATCHES if row["name"] in match][-5:]
        assert row["form"] == ["won" if match[0] == row["name"] else "lost" for match in own]


@pytest.mark.parametrize("name", ["estimates", "evidence"])
def test_a_team_may_be_named_as_a_field_is(name):
    records = records_of([line.replace(b"team5", name.encode()) for line in LEAGUE])
    assert (
        len(history_of(records).alerts(AlertFilter(raised=True), None, 100)) == len(of_type(records, "changepoint")) > 0
    )
