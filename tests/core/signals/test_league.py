import numpy as np

import shiftwatch
from tests.support.monitor import records_of
from tests.support.seasons import START, clubs, points_of, season


def changepoints(events, **options):
    return [record for record in records_of(events, **options) if record["type"] == "changepoint"]


def divisions(rng, years):
    """Two divisions of 16, with three going up and three down. Nobody's strength changes."""
    strengths = clubs(32, spread=1.5)
    upper, lower = list(strengths)[:16], list(strengths)[16:]
    matches = []
    for year in range(years):
        tables = []
        for name, members in (("upper", upper), ("lower", lower)):
            matches += (own := season(rng, {club: strengths[club] for club in members}, year, name))
            tables.append(sorted(members, key=points_of(own).get, reverse=True))
        upper, lower = tables[0][:13] + tables[1][:3], tables[0][13:] + tables[1][3:]
    return sorted(matches, key=lambda match: match["time"])


def test_divisions_have_levels_and_tables_of_their_own_and_a_promotion_is_no_turn():
    monitor = shiftwatch.Monitor()
    records = monitor.update(divisions(np.random.default_rng(0), years=10))
    assert sum(record["type"] == "changepoint" for record in records) <= 10
    upper, lower = (monitor.ratings(competition=name) for name in ("upper", "lower"))
    assert [team["rank"] for team in upper] == [team["rank"] for team in lower] == list(range(1, 17))
    assert np.mean([team["value"] for team in upper]) - np.mean([team["value"] for team in lower]) > 1


def test_an_alert_does_not_join_two_spells():
    rng = np.random.default_rng(0)
    others = clubs(10, spread=0.3)
    strengths = {0: 2, 1: 2, 2: 2, 8: -2, 9: -2}
    years = (others | ({"Ipswich": strengths[year]} if year in strengths else {}) for year in range(10))
    feed = [match for year, own in enumerate(years) for match in season(rng, own, year)]
    about = [alert for alert in changepoints(feed) if "Ipswich" in alert["summary"]]
    back = next(k for k, match in enumerate(feed) if match["season"] == "8")
    assert not [alert for alert in about if alert["index"] < back < alert["detected_index"]]


def test_a_reversed_order_is_found_after_a_doubles_match_too():
    rng = np.random.default_rng(0)
    doubles = {"home": ["Club 0", "Club 1"], "away": ["Club 2", "Club 3"], "score": "1-0", "time": START}
    before = [match for year in range(3) for match in season(rng, clubs(16, 1.5), year)]
    records = records_of([doubles, *before, *season(rng, clubs(16, -1.5), 3)])
    (change,) = (
        own for own in records if own.get("summary", "").startswith("The order changed") and not own.get("revises")
    )
    assert abs(change["index"] - len(before)) < 20
    assert records[-1]["start"] > 0


def test_matches_against_newcomers_do_not_delay_the_start_of_a_new_order():
    rng = np.random.default_rng(0)
    feed = []
    for year, spread in enumerate([1.5, 1.5, 1.5, -1.5]):
        change = len(feed)
        for match in season(rng, clubs(16, spread), year):
            guests = (f"Guest {len(feed)} {k}" for k in range(2))
            feed += [match, *({"winner": match["home"], "loser": own, "time": match["time"]} for own in guests)]
    (alert,) = (own for own in changepoints(feed) if own["summary"].startswith("The order changed"))
    assert alert["interval"][0] <= change + 3
    assert abs(alert["index"] - change) < 30


def test_votes_that_come_in_runs_on_one_prompt_raise_few_alerts():
    rng = np.random.default_rng(0)
    votes = []
    for _ in range(60):
        merits = np.linspace(1, -1, 12) + rng.normal(0, 1, 12)
        width = rng.gamma(3, 0.2)
        for first, second in (rng.choice(12, 2, replace=False) for _ in range(150)):
            lead = merits[first] - merits[second] + rng.logistic()
            result = "draw" if abs(lead) < width else "first" if lead > 0 else "second"
            votes.append({"first": f"model {first}", "second": f"model {second}", "result": result})
    assert len(changepoints(votes)) <= 2


def test_without_times_nobody_has_stopped():
    votes = [{"winner": "early", "loser": "a"}] * 3 + [
        {"winner": "a", "loser": "b"},
        {"winner": "b", "loser": "a"},
    ] * 900
    assert set(records_of(votes)[-1]["ratings"]) == {"early", "a", "b"}
