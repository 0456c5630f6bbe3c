"""Exports as people have them. Each is read rightly with no flags, or the message gives flags that work."""

import io
from datetime import datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import zstandard

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.times import format_time
from tests.support.monitor import json_lines, read, told


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("home,away,score | p,q,2-1 | q,p,0:3 | p,q,1 – 1 (0-0) | p,q,P-P | q,p,3-2 aet", "p*>q q*<p p*=q q*>p"),
        ("home,away,hg,ag | p,q,2 (5),2 (4) | p,q,FF,W | p,q,-1,0 | q,p,-3,-5", "p*=q q*>p"),
        ("player1,player2,result | p,q,1 | p,q,0 | p,q,0.5", "p>q p<q p=q"),
        ("player1,player2,result | p,q,1 | p,q,0 | p,q,-1", "p>q p=q p<q"),
        ("home,away,result | p,q,1 | p,q,X | p,q,2", "p*>q p*=q p*<q"),
        ("model_a,model_b,winner | p,q,A | p,q,B | p,q,tie", "p>q p<q p=q"),
        ("red,blue,winner | p,q,q | q,r,q | r,p,p | p,q,draw", "p<q q>r r<p p=q"),
        ("winner,loser,PtsW,PtsL | p,q,9,9 | p,q,3,1", "p=q p>q"),
        ("Winner/tie,,Loser/tie | p,@,q | p,,q | p,N,q", "q*<p p*>q p>q"),
        ("home,away,hg,ag,neutral | p,q,1,0,Neutral | p,q,1,0,Home", "p>q p*>q"),
        ("home,away,hg,ag,venue | p,q,1,0,Park Lane | p,q,1,0,Home", "p*>q p*>q"),
        (
            "home,away,hg,ag,status | p,q,1,0,HT | p,q,0,0,Match Postponed | p,q,3,0,Awarded | q,p,1,0,Final/OT",
            "p*>q q*>p",
        ),
        ("date,team,opponent,home,result | 2024-01-01,p,q,1,W | 2024-01-02,p,r,0,W", "p*>q r*<p"),
        ("date,team,opp,result | 2024-01-01,p,@ q,W 3-1 | 2024-01-02,p,r,L 5-2", "q*<p p*<r"),
        ("date,team,opp,wl | 2024-05-01,p,q,W | 2024-05-01,p,q,W | 2024-05-01,q,p,L | 2024-05-01,q,p,L", "p>q p>q"),
        ("match,score | p vs q,2-0 | p @ q,2-0", "p*>q q*<p"),
        ("winner,loser,count | p,q,2 | q,p,0 | q,p,1", "p>q p>q q>p"),
        ("id,home,away,hg,ag | 1,p,q,1,0 | 1,p,q,1,0 | 1,r,s,1,0 | 1,q,p,2,0", "q*>p r*>s"),
        ("played,winner,loser,dob | 2 May 2024,p,q,1 May 1990 | 1 May 2024,q,p,2 May 1990", "q>p p>q"),
        ('"winner","loser" | "1","p","q" | "2","q","r"', "p>q q>r"),
        (
            '[White "p"] | [Black "q"] | [Result "0-1"] |  | 1. e4 0-1 | [White "q"] | [Black "p"] | [Result "*"]',
            "p*<q",
        ),
        ("id,source,target | 1,p,q | 1,p,r | 1,p,q", "p-q p-r"),
        ("source,target | p,\"['q', 'r']\" | p,[] | p,[deleted]", "p-q p-r"),
        ("source,screen_name,retweet_screen_name | Web App,p,q | Phone,q, | Phone,q,p", "p-q q-p"),
        ("Source,author_id,in_reply_to_user_id,username | Web,1,2,p | Web,2,1,q", "1-2 2-1"),
        ("% sym dynamic | 1 2 +1 1600000000 | 1 2 -1 1600000001", "1-2"),
        (json_lines({"data": {"posts": [{"from": "p", "to": ["q", "r"]}, {"from": "q", "to": "p"}]}}), "p-q p-r q-p"),
        (
            json_lines(
                {"rounds": [{"matches": [{"team1": "p", "team2": "q", "score": {"ft": [0, k]}}]} for k in (0, 1)]}
            ),
            "p=q p<q",
        ),
        (
            json_lines(
                *(
                    {
                        "homeTeam": {"id": 1, "name": "p"},
                        "awayTeam": {"id": 2, "name": "q"},
                        "status": status,
                        "score": {"fullTime": {"home": 1, "away": 0}},
                    }
                    for status in ("IN_PLAY", "FINISHED")
                )
            ),
            "p*>q",
        ),
        (
            json_lines(
                {"schema": {}, "payload": {"op": "c", "after": {"source": "p", "target": "q"}}},
                {"op": "d", "after": None},
            ),
            "p-q",
        ),
    ],
)
def test_no_flags_are_needed(content, expected):
    assert told(content) == expected


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        (
            "home,away,result | p,q,Heim | p,q,Gast | p,q,Remis",
            {"results": "first=heim,second=Gast,draw=Remis"},
            "p*>q p*<q p*=q",
        ),
        ("from,to | p,q; r | q,", {"split": ["target=;"], "map": ["target=to"]}, "p-q p-r"),
        ("source,target | @P,q | 7.0,#p", {"fold_names": True, "alias": ["Q=r", "r=s"]}, "p-s 7-p"),
        ("source,target,n | p,q,2", {"map": ["weight=n"]}, "p-q p-q"),
        ("id,source,target | 1,p,q | 1,p,q", {"map": ["id="]}, "p-q p-q"),
        ("p,q,7,8 | q,p,7,9", {"columns": "source,target"}, "p-q q-p"),
        (
            json_lines({"u": "p", "m": [{"n": "q"}, {"n": "r"}]}, {"u": "q"}),
            {"map": ["source=u", "target=m.n"]},
            "p-q p-r",
        ),
        (json_lines({"u": "p", "m": [{"n": "q"}, {"n": "r"}]}), {"map": ["source=u", "target=m[1].n"]}, "p-r"),
        (
            json_lines({"d": [{"u": 1, "v": 2}, {"u": 3, "v": 4}, {"u": 5}]}),
            {"map": ["source=d.u", "target=d.v"]},
            "1-2 3-4",
        ),
    ],
)
def test_flags_say_the_rest(content, flags, expected):
    assert told(content, **flags) == expected


FILTERED = "source,target,n,day | a,x,9,2023-12-31 | b,x,10,2024-01-01 18:00 | c,y,10.0,2024-01-02 | d,y,,2024-02-01"


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("target!=x", "cd"),
        ("n=10", "bc"),
        ("n!=10", "ad"),
        ("n<10", "a"),
        ("n>=9.5", "bc"),
        ("n>9 n<=10 target=x", "b"),
        ("day<=2024-01-01", "ab"),
        ("day>2024-01-01", "cd"),
        ("day=2024-01", "bc"),
        ("day>=2024", "bcd"),
        ("source=a source=c source!=c", "a"),
    ],
)
def test_filters_compare_numbers_and_dates_as_such(where, kept):
    assert told(FILTERED, where=where.split())[::4] == kept


@pytest.mark.parametrize(
    "where", ["n==1", "n<>1", "n=>1", "n=<1", "n=~x", "n~=x", "n!~x", "n^=x", "n", "=1", "n<abc", "n!==1"]
)
def test_what_only_looks_like_an_operator_is_refused(where):
    with pytest.raises(InputError, match="--where"):
        told(FILTERED, where=[where])


@pytest.mark.parametrize(
    "text",
    [
        "Wed Jul 03 16:00:00 +0200 2024",
        "Wed, 3 Jul 2024 07:00:00 -0700 (PDT)",
        "Wed, 03 Jul 2024 14:00:00 GMT",
        "2024-07-03 10:00:00 EDT",
        "3 July 2024 16:00 CEST",
        "2024-07-03 15:00 Europe/London",
        "Jul 3 2024 10:00 AM ET",
        "<[2024-07-03T14:00:00.000Z]>",
        "Wed Jul  3 14:00:00 UTC 2024",
        "2024-07-03 14:00:00 UTC",
        "1720015200.0",
    ],
)
def test_dates_as_services_write_them(text):
    assert format_time(read(f'source,target,time\na,b,"{text}"\n').events["time"][0].as_py()) == "2024-07-03T14:00:00Z"


def test_a_zone_with_several_meanings_is_not_guessed():
    assert "several meanings" in read("source,target,time\na,b,2024-07-03 10:00 IST\n").rejects[0].message


def test_a_column_that_is_not_understood_stops_the_reading_but_scattered_faults_do_not():
    rows = ["p,q,H"] * 30
    assert len(read("\n".join(["home,away,result", *rows, "p,q,x1", "p,q,x2", "p,q,x3"])).rejects) == 3
    with pytest.raises(InputError, match=r"10 of 40 rows are lost to the column result.*line 32"):
        read("\n".join(["home,away,result", *rows, *["p,q,Remis"] * 10]))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook():
    rows = [
        ["Results"],
        [],
        ["Date", "Winner", "Loser"],
        [datetime(2024, 2, 1), 7.0, "p,\nq"],
        [datetime(2024, 1, 2), "r", 7],
    ]
    assert told(workbook(Notes=[["nothing here"]], Games=rows)) == "r>7 7>p, q"
    with pytest.raises(InputError, match="--sheet A or --sheet B"):
        told(workbook(A=rows, B=rows[:-1]))
    assert told(workbook(A=rows, B=rows[:-1]), sheet="B") == "7>p, q"


def test_lists_in_parquet():
    pyarrow.parquet.write_table(pa.table({"source": [1, 2], "target": [[2, 3], []]}), file := io.BytesIO())
    assert told(file.getvalue()) == "1-2 1-3"


def test_zstd_with_a_long_window_within_the_limit_of_memory():
    packer = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=29)
    ).compressobj()
    packed = packer.compress(b"source,target\np,q\n") + packer.flush()
    assert told(packed) == "p-q"
    with pytest.raises(InputError, match="--max-memory"):
        told(packed, max_memory=200)
