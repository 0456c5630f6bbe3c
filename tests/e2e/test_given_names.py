"""A name in an option or a request goes through the same folding and aliases as the events' names."""

import json

import pytest

import shiftwatch
from benchmarks.traffic import with_account
from tests.support.commands import Monitor, lines, of_type
from tests.support.monitor import read, rows
from tests.support.traffic import SOURCES, TARGETS, TIMES

STARRED = ["BigNews" if target == -1 else str(target) for target in with_account(TARGETS, -1, 50_000, 52_000, 0.3)]


@pytest.mark.parametrize(
    "settings",
    [
        {"mute": "BigNews", "fold_names": True},
        {"mute": " @BIGNEWS", "fold_names": True},
        {"mute": "BigNews", "alias": "BigNews=News"},
        {"mute": "@Old", "alias": "old=bignews", "fold_names": True},
    ],
    ids=str,
)
def test_mute(settings):
    def severities(**settings):
        records = shiftwatch.Monitor(**settings).update({"source": SOURCES, "target": STARRED, "time": TIMES})
        return {alert["severity"] for alert in of_type(records, "changepoint")}

    assert "warning" in severities(**settings | {"mute": "other"})
    assert severities(**settings) == {"info"}


def test_where_on_a_column_of_names():
    table = "source,target,lang\n@Ann,x,EN\nann,y,en\nAnnie,z,en\nbob,w,en\n"
    assert [row[1] for row in rows(read(table, where="source=ANN", fold_names=True, alias="annie=ann"))] == list("xyz")
    assert [row[1] for row in rows(read(table, where="source!=Ann", fold_names=True))] == list("zw")
    assert [row[1] for row in rows(read(table, where="lang=EN", fold_names=True))] == ["x"]


def test_routes():
    edges = zip(SOURCES.tolist(), STARRED, TIMES.tolist(), strict=True)
    events = [{"source": source, "target": target, "time": time, "stream": "#Vote"} for source, target, time in edges]
    with Monitor("serve", "--fold-names", "--alias", "Rovers=team1") as monitor:
        monitor.post(json.dumps(events))
        monitor.post(b"\n".join(lines("bradley-terry", 300, "none", "League")))
        found = monitor.get("/v1/alerts", params={"stream": "#Vote", "name": "@BigNews"}).json()["alerts"]
        assert of_type(found, "changepoint")[0]["summary"].startswith("bignews is taking off")
        assert monitor.get("/v1/streams", params={"search": "#VOTE"}).json()["total"] == 1
        assert monitor.get("/v1/_stream", params={"name": "#Vote"}).is_success
        as_typed = monitor.get("/v1/streams/League/forecast?first=ROVERS&second=@Team2").json()
        assert (
            as_typed["p_first"] == monitor.get("/v1/streams/league/forecast?first=team1&second=team2").json()["p_first"]
        )
