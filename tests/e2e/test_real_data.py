import json
import re

import pytest

from tests.support.commands import of_type, parsed, run


@pytest.fixture
def higgs(data):
    return [data / "higgs-activity_time.txt.gz", "--columns", "source,target,time,kind", "--where", "kind=RT", "--json"]


def values(result):
    return {name: estimate["value"] for name, estimate in result["estimates"].items()}


def test_higgs_has_few_warnings_and_one_on_the_morning_of_the_announcement(higgs):
    changes = of_type(records := parsed(run("watch", *higgs).stdout), "changepoint")
    assert 3 <= len(changes) <= 65
    assert len({record["incident"] for record in records if record.get("severity") == "warning"}) <= 3 * 7
    accounts = [change["incident"] for change in changes if change["signals"] == ["account"]]
    assert max(map(accounts.count, accounts)) <= 3
    rushes = [change for change in changes if change["signals"] == ["volume"]]
    assert any("2012-07-04T03:00" <= rush["time"] <= rush["detected_time"] <= "2012-07-04T05:00" for rush in rushes)


def test_the_first_debate_is_raised_and_ends_and_is_not_withdrawn(data):
    records = parsed(run("watch", data / "edges" / "election_hashtags.csv.gz", "--json").stdout)
    debate = [r for r in records if r["type"] != "segment" and r["time"].startswith("2021-08-29T16")]
    assert len({record["incident"] for record in debate}) == 1
    assert {r["revises"] for r in debate if r.get("ended")} == {r["id"] for r in of_type(debate, "changepoint")}


def test_discovering_diggs_population_is_no_change(data):
    assert "Fewer newcomers" not in run("watch", data / "edges" / "digg_replies.csv.gz").stdout


def test_higgs_fits_match_the_references(higgs):
    result = json.loads(run("fit", *higgs).stdout)
    expected = {"delta_in": 0.0442, "delta_out": 0.2818, "alpha": 0.5647, "beta": 0.3428, "gamma": 0.0272}
    assert result["events"] == 354_930
    assert {name: values(result)[name] for name in expected} == pytest.approx(expected, abs=2e-4)
    tree = json.loads(run("fit", *higgs, "--max-out-degree", 1, "--model", "tree").stdout)
    assert (tree["events"], values(tree)["delta"]) == (173_571, pytest.approx(-0.761, abs=1e-3))


def test_the_score_method_finds_the_papers_change_in_higgs(higgs):
    result = json.loads(run("detect", *higgs, "--max-out-degree", 1, "--model", "tree", "--method", "score").stdout)
    assert (17_967, "2012-07-04T05:49:55Z") in [(change["index"], change["time"]) for change in result["changepoints"]]


def test_college_messages_fit_with_no_flags(data):
    found = values(json.loads(run("fit", data / "CollegeMsg.txt", "--json").stdout))
    assert [found["delta_in"], found["delta_out"], found["beta"]] == pytest.approx([3.499, 1.978, 0.9695], rel=2e-3)


def test_nba_eras_have_the_papers_leaders(data):
    result = json.loads(
        run("detect", data / "nba_24_teams_1980_2015.csv", "--method", "dplr", "--changes", 7, "--json").stdout
    )
    leaders = [next(iter(segment["estimates"]["strengths"])) for segment in result["segments"]]
    assert leaders == ["Celtics", "Lakers", "Bulls", "Spurs", "Spurs", "Lakers", "Heat", "Warriors"]


def test_early_nba_strengths_match_the_reference(data):
    seasons = [part for season in range(1980, 1986) for part in ("--where", f"season={season}")]
    found = json.loads(run("fit", data / "nba_24_teams_1980_2015.csv", *seasons, "--ignore-home", "--json").stdout)
    top = {name: team["value"] for name, team in list(found["estimates"]["strengths"].items())[:4]}
    assert top == pytest.approx({"Celtics": 1.15, "Sixers": 0.99, "Bucks": 0.80, "Lakers": 0.77}, abs=0.011)


def test_nba_alerts_give_dates_and_teams(data):
    shown = run("watch", data / "nba_24_teams_1980_2015.csv").stdout
    assert "Change at 2007-" in shown
    assert "Celtics rose" in shown


@pytest.mark.parametrize(
    ("name", "events"), [("E0.csv", 100), ("atp_matches_2023.csv", 2966), ("international_results.csv", 49_520)]
)
def test_files_with_a_header_need_no_flags(data, name, events):
    done = run("watch", data / name, "--json")
    assert parsed(done.stdout)[-1]["end"] == events
    assert re.search("reading matches( by the preset tennis-abstract)?, with", done.stderr)


def test_the_latest_segments_of_higgs_do_not_overlap(data):
    records = parsed(run("watch", data / "edges" / "higgs_retweets.csv.gz", "--json").stdout)
    latest = {segment["start"]: segment["end"] for segment in of_type(records, "segment")}
    starts = sorted(start for start, end in latest.items() if start < end)
    assert starts[1:] == [latest[start] for start in starts[:-1]]


def test_a_tennis_alert_keeps_its_player_and_is_not_raised_before_its_change(data):
    records = parsed(run("watch", data / "pools" / "atp.csv.gz", "--json").stdout)
    raised = {alert["id"]: alert for alert in of_type(records, "changepoint")}
    revisions = of_type(records, "revision")
    assert raised
    for record in (*raised.values(), *revisions):
        first = raised[record.get("revises", record["id"])]
        assert record["time"] <= first["detected_time"]
        assert first["kind"] == "shift" or record["drivers"][0]["name"] == first["drivers"][0]["name"]
