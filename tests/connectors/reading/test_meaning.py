"""A column that changes what a row means is understood or asked about."""

import json

import numpy as np
import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.status import FINAL
from tests.support.monitor import batch_of, finals, json_lines, read, told

GAMES = "home,away,hg,ag"
VOTES = "id,left,right,winner | 1,p,q,left | 1,p,q,right | 1,p,q,left | 2,q,r,tie | 2,q,r,left"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"{GAMES},status | p,q,7,0,Q2 | p,q,7,3,3rd Quarter | p,q,1,0,67' | p,q,7,9,Final", "p*<q"),
        (f"{GAMES},state | p,q,0,0,pre | p,q,1,0,in | q,p,2,0,post", "q*>p"),
        (f"{GAMES},city,state | p,q,1,0,Reno,NV", "p*>q"),
        (f"{GAMES},finished | p,q,1,0,false | q,p,1,0,true", "q*>p"),
        (f"{GAMES},is_live | p,q,1,0,true | q,p,1,0,false", "q*>p"),
        ("winner,loser,walkover | p,q,1 | q,p,0", "q>p"),
        (json_lines({"winner": "p", "loser": "q", "completed": "2024-05-01T10:00:00Z"}), "p>q"),
        (f"{GAMES},result | A,B,0,1,A | A,B,1,0,H", "A*<B A*>B"),
        ("season,week,winner,loser | 2024,2,p,q | 2024,1,q,r", "q>r p>q"),
        ("winner,loser,score | p,q,6-1 6-0 | q,p,W/O", "p>q"),
        ("team1,team2,team1_runs,team2_runs,winner | p,q,180,90,q | p,q,50,10, | p,q,9,8,p", "p<q p>q"),
        (f"{GAMES},shootout | p,q,5,1,true | p,q,5,1,false", "p*=q p*>q"),
        ("model_a,model_b,winner_model_a,winner_model_b,winner_tie | p,q,1,0,0 | p,q,0,1,0 | p,q,0,0,1", "p>q p<q p=q"),
        (f"match_id,{GAMES} | 1,p,q,0,0 | 1,p,q,0,1 | 2,q,p,1,1", "p*<q q*=p"),
        (f"match_id,map_number,{GAMES} | 1,1,p,q,13,2 | 1,2,p,q,4,13", "p*>q p*<q"),
        ("winner,loser | p,BYE | p,q", "p>q"),
        ("winner,loser | p\u200b,q\u00a0r | \u200eq r,P", "p>q r q r>p"),
        ("source,target | 7,8.0 | 8,9", "7-8 8-9"),
        ("source,target,type | p,q,follow | p,q,unfollow | q,p,follow", "p-q q-p"),
        ("source,target,weight | p,q,0.5 | q,p,1", "p-q q-p"),
        ("date,winner,loser,round | 2024-05-01,p,q,F | 2024-05-01,p,r,SF | 2024-05-01,r,s,R32", "r>s p>r p>q"),
        ("season,winner,loser | 2024,p,q | 2023,q,r", "q>r p>q"),
        ("date,team,opponent,venue,wl | 2024-05-01,A,B,A,W", "B*<A"),
    ],
)
def test_it_is_understood(content, expected):
    assert told(content) == expected


@pytest.mark.parametrize(
    ("content", "question", "answer", "expected"),
    [
        (
            f"{GAMES},status | p,q,0,0,1 | p,q,2,0,3",
            "--map status= --where status=VALUE",
            {"map": ["status="], "where": ["status=3"]},
            "p*>q",
        ),
        (f"{GAMES},played | p,q,1,0,maybe", "--map finished=", {"map": ["finished="]}, "p*>q"),
        (VOTES, "--map id= if each row", {"map": ["id="]}, "p>q p<q p>q q=r q>r"),
        ("team,opponent,result | p,q,W", "--map id= if each row", {"map": ["id="]}, "p>q"),
        ("source,target,count | p,q,2", "--map weight=count", {"map": ["weight=count"]}, "p-q p-q"),
        ("source,target,weight | p,q,70", "--map weight= to count", {"map": ["weight="]}, "p-q"),
        ("source,target | ann,@Bob | bob,ann", "--fold-names", {"fold_names": True}, "ann-bob bob-ann"),
        ("source,author,target | Web,p,q", "--map source=author", {"map": ["source=author"]}, "p-q"),
        ("source,author,target | p,ed,q", "--map source=source", {"map": ["source=source"]}, "p-q"),
        (
            "home,away,Start,Ergebnis | p,q,15:30,2:1",
            r"Start \('15:30'\).*--map score=COLUMN",
            {"map": ["score=Ergebnis"]},
            "p*>q",
        ),
        (
            "2024-01-01,p,1,q,1, | 2024-01-02,q,2,p,0,aet",
            "--columns",
            {"columns": "date,home,home_score,away,away_score"},
            "p*=q q*>p",
        ),
    ],
)
def test_or_it_is_asked_about_and_the_answer_works(content, question, answer, expected):
    with pytest.raises(InputError, match=question):
        told(content)
    assert told(content, **answer) == expected


@pytest.mark.parametrize("content", ["source,target | 1.23457E+17,1", json_lines({"source": 1.2e18, "target": 1})])
def test_ids_that_have_lost_digits_are_refused(content):
    with pytest.raises(InputError, match="export the ids as text"):
        told(content)


def test_a_live_source_rejects_only_the_event_in_question():
    match = {"home": "p", "away": "q", "home_score": 1, "away_score": 0}
    batch = batch_of([match | {"status": 3}, match | {"status": "final"}, b'{"winner": "\xe9", "loser": "q"}'])
    assert (len(finals(batch)), [reject.reason for reject in batch.rejects]) == (1, ["unknown_status", "invalid_json"])


def test_a_result_that_the_scores_do_not_explain_has_no_margin():
    content = f"{GAMES},result,status\np,q,4,0,A,final\np,q,3,0,H,awarded\np,q,3,0,H,final\n"
    np.testing.assert_array_equal(read(content).events["margin"], [np.nan, np.nan, 3])


def starters(content):
    events = read(content.replace(" | ", "\n")).events
    return " ".join(f"{row['id']}:{row['first']}" for row in events.to_pylist() if row["status"] == FINAL)


def test_races_go_by_season_and_stay_whole_and_have_no_non_starters():
    table = "season,race,driver,pos | 2024,x,a,1 | 2023,x,b,1 | 2024,x,b,2 | 2023,x,c,DNS | 2023,x,a,2"
    assert starters(table) == "2023 x:b 2023 x:a 2024 x:a 2024 x:b"
    table = "date,race,runner,pos | 2024-05-01 10:00,x,a,1 | 2024-05-01 12:00,y,c,1 | 2024-05-02 09:00,x,b,2"
    assert starters(table) == "x:a x:b y:c"
    assert starters("race,driver,pos,status | x,a,1,Official | x,b,2,Official") == "x:a x:b"


@pytest.mark.parametrize(
    ("content", "question"),
    [
        ("race,driver,pos | x,a,1 | x,b,0", "--where 'pos!=0'"),
        ("raceId,driverId,positionOrder | 9,1,1 | 9,2,2", "no dates"),
        ("round,winner,loser | 3,p,q | 2,q,r | 1,r,p", "rounds run backwards"),
    ],
)
def test_an_unknown_order_is_asked_about(content, question):
    with pytest.raises(InputError, match=question):
        starters(content)


def test_a_time_is_never_bent_to_fit():
    def batch(time, **flags):
        return read(json.dumps({"source": "p", "target": "q", "time": f"2024-01-05 {time}"}), **flags)

    assert [reject.reason for reject in batch("37:00 PM").rejects] == ["invalid_time"]
    for zone, hour in (("Asia/Shanghai", "04"), ("America/Chicago", "18")):
        assert format_time(batch("12:00 CST", timezone=zone).events["time"][0].as_py()) == f"2024-01-05T{hour}:00:00Z"
