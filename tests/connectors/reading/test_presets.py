"""Known exports, each in the shape that its service or tool writes. All names and figures are made up."""

import gzip
import io
import json
import re
import tracemalloc
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.presets.choice import built_in
from shiftwatch.connectors.wire.times import format_time
from tests.support.commands import run
from tests.support.monitor import batch_of, finals, read, told

WHEN, EARLIER = "2021-04-08T19:30:00Z", "2020-01-01T00:00:00Z"
POSTS = [("reposts", "ann", "bob"), ("quotes", "bob", "cat"), ("replies", "cat", "ann")]
BY_ID = [("reposts", "1", "2"), ("quotes", "2", "3"), ("replies", "3", "1")]
ANN, BOB, CAT = ({"id": str(k), "username": name} for k, name in enumerate(("ann", "bob", "cat"), 1))


def v1(number, user, **more):
    return {
        "id": number,
        "created_at": "Thu Apr 08 19:30:00 +0000 2021",
        "source": "Web",
        "retweeted": False,
        "user": {"screen_name": user},
        **more,
    }


def v2(number, author, kind=None, **more):
    references = {"referenced_tweets": [{"type": kind, "id": f"9{number}", **more.pop("of", {})}]} if kind else {}
    return {"id": str(number), "text": "x", "created_at": WHEN, "author_id": author["id"], **references, **more}


def skeet(did, **record):
    return {
        "uri": f"at://{did}/app.bsky.feed.post/{len(record)}",
        "author": {"did": did},
        "record": {"createdAt": WHEN, **record},
    }


def toot(number, acct, **more):
    return {
        "id": number,
        "created_at": WHEN,
        "account": {"id": acct * 2, "acct": acct},
        "in_reply_to_id": None,
        "reblog": None,
        **more,
    }


def espn(home, away, score, completed):
    sides = [
        {"homeAway": "away", "team": {"displayName": away}, "score": "0"},
        {"homeAway": "home", "team": {"displayName": home}, "score": score},
    ]
    return {
        "id": home,
        "date": "2021-04-08T19:30Z",
        "competitions": [{"competitors": sides, "status": {"type": {"completed": completed}}}],
    }


def chess(white, result, black):
    return {
        "url": white,
        "end_time": 1617910200,
        "white": {"username": white, "result": result},
        "black": {"username": black},
    }


def driver(name, position, status):
    return {
        "position": position,
        "status": status,
        "Driver": {"givenName": name, "familyName": "X"},
        "Constructor": {"name": "Car"},
    }


def fixture(number, status, home, away, **score):
    return {
        "id": number,
        "utcDate": WHEN,
        "status": status,
        "homeTeam": {"id": 1, "name": "A"},
        "awayTeam": {"id": 2, "name": "B"},
        "score": {"duration": "REGULAR", "fullTime": {"home": home, "away": away}, **score},
    }


def spiel(number, is_finished, results):
    return {
        "matchID": number,
        "matchDateTime": "2021-04-08T21:30:00",
        "matchDateTimeUTC": WHEN,
        "matchIsFinished": is_finished,
        "team1": {"teamId": 1, "teamName": "A"},
        "team2": {"teamId": 2, "teamName": "B"},
        "matchResults": [
            {"resultTypeID": kind, "pointsTeam1": one, "pointsTeam2": two} for kind, (one, two) in results.items()
        ],
    }


def cricket(**outcome):
    info = {"teams": ["A", "B"], "dates": [WHEN], "gender": "female", "toss": {"winner": "A"}, "outcome": outcome}
    return {"meta": {"created": EARLIER}, "info": info, "innings": [{"team": "A", "overs": []}]}


def telegram(number, name, **more):
    times = {"date": "2021-04-08T22:30:00", "date_unixtime": "1617910200"}
    return {"id": number, "type": "message", **times, "from": name, "from_id": f"user{name}", "text": [], **more}


def discord(number, kind, author, **more):
    return {"id": str(number), "type": kind, "timestamp": WHEN, "author": author, "mentions": [], **more}


def change(kind, domain="en.wikipedia.org"):
    meta = {"domain": domain, "dt": EARLIER}
    return {"meta": meta, "type": kind, "title": "Elm", "user": "ann", "wiki": "enwiki", "timestamp": 1617910200}


QUOTE = {"quoted_status_id": 5, "quoted_status": {"user": {"screen_name": "cat"}}}
JSON_EXPORTS = {
    "football-data-org": (
        [
            {"matches": [fixture(1, "FINISHED", 0, 2, winner="AWAY_TEAM"), fixture(2, "PAUSED", 1, 0)], "filters": {}},
            fixture(3, "FINISHED", 6, 5, winner="HOME_TEAM", duration="PENALTY_SHOOTOUT"),
            fixture(4, "TIMED", None, None, winner=None),
            fixture(5, "AWARDED", 3, 0, winner="HOME_TEAM"),
        ],
        [("A", "B", -1, 1), ("A", "B", 0, 1), ("A", "B", 1, 1)],
    ),
    "openligadb": (
        [
            spiel(1, True, {1: (1, 0), 2: (1, 2)}),
            spiel(2, False, {1: (1, 0), 2: (1, 0)}),
            spiel(3, True, {2: (1, 1), 4: (2, 1)}),
            spiel(4, True, {2: (5, 6), 4: (1, 1), 5: (5, 6)}),
            spiel(5, False, {}),
        ],
        [("A", "B", -1, 1), ("A", "B", 1, 1), ("A", "B", 0, 1)],
    ),
    "cricsheet": (
        [
            cricket(winner="B", by={"runs": 4}, method="D/L"),
            cricket(result="no result"),
            cricket(result="tie", eliminator="A"),
            cricket(result="draw"),
        ],
        [("A", "B", -1, 0), ("A", "B", 0, 0), ("A", "B", 0, 0)],
    ),
    "openfootball": (
        [
            {
                "name": "League 2020/21",
                "matches": [
                    {"round": "Matchday 1", "date": WHEN, "team1": "A", "team2": "B", **score}
                    for score in ({"score": {"ht": [1, 0], "ft": [1, 2]}}, {"score": {}}, {"score": [0, 0]})
                ],
            }
        ],
        [("A", "B", -1, 1), ("A", "B", 0, 1)],
    ),
    "telegram": (
        [
            {
                "name": "club",
                "type": "private_group",
                "id": 9,
                "messages": [
                    {"id": 1, "type": "service", "date": WHEN, "actor": "ann", "actor_id": "userann"},
                    telegram(2, "ann", forwarded_from="news"),
                    telegram(3, "bob", reply_to_message_id=2),
                ],
            }
        ],
        [
            ("messages", "ann", "club"),
            ("reposts", "ann", "news"),
            ("messages", "bob", "club"),
            ("replies", "bob", "ann"),
        ],
    ),
    "discord": (
        [
            {
                "guild": {"id": "7"},
                "channel": {"id": "8", "name": "chat"},
                "messages": [
                    discord(1, "GuildMemberJoin", {"id": "1", "name": "ann"}),
                    discord(2, "Default", {"id": "1", "name": "ann"}, mentions=[{"id": "3", "name": "cat"}]),
                    discord(3, "Reply", {"id": "2", "name": "bob"}, reference={"messageId": "2"}),
                ],
            },
            discord(4, 19, CAT, channel_id="8", mentions=[BOB], referenced_message={"id": "3", "author": BOB}),
        ],
        [
            *(("messages", "ann", "chat"), ("mentions", "ann", "cat"), ("messages", "bob", "chat")),
            *(("replies", "bob", "ann"), ("messages", "cat", "8"), ("replies", "cat", "bob")),
            ("mentions", "cat", "bob"),
        ],
    ),
    "wikimedia": (
        [
            change("edit"),
            change("categorize"),
            change("edit", domain="canary"),
            {"query": {"recentchanges": [{"type": "new", "title": "Oak", "user": "bob", "timestamp": WHEN}]}},
        ],
        [("enwiki", "ann", "Elm"), ("default", "bob", "Oak")],
    ),
    "x-v1": (
        [
            v1(1, "ann", retweeted_status={"user": {"screen_name": "bob"}}, **QUOTE),
            v1(2, "bob", **QUOTE),
            {"limit": {"track": 5}},
            {"statuses": [v1(3, "cat", in_reply_to_screen_name="ann"), v1(4, "dan")], "search_metadata": {}},
        ],
        POSTS,
    ),
    "x-v2": (
        [
            {
                "data": [v2(1, ANN, "retweeted"), v2(2, BOB, "quoted"), v2(5, BOB), v2(6, BOB, "quoted")],
                "includes": {
                    "tweets": [
                        {"id": f"9{k}", "author_id": str(k + 1), "in_reply_to_user_id": "7"}
                        for k in (1, 2, *range(10, 40))
                    ]
                },
            },
            {"meta": {"result_count": 0}},
            {"data": v2(3, CAT, "replied_to", in_reply_to_user_id="1"), "matching_rules": []},
        ],
        BY_ID,
    ),
    "x-v2-flattened": (
        [
            v2(1, ANN, "retweeted", of={"author": BOB, "created_at": EARLIER, "in_reply_to_user": CAT})
            | {"author": ANN},
            v2(2, BOB, "quoted", of={"author": CAT}) | {"author": BOB},
            v2(3, CAT, "replied_to", in_reply_to_user=ANN) | {"author": CAT},
        ],
        POSTS,
    ),
    "bluesky": (
        [
            {
                "feed": [
                    {"post": skeet("bob", createdAt=EARLIER), "reason": {"by": {"did": "ann"}, "indexedAt": WHEN}}
                ],
                "cursor": "x",
            },
            {
                "posts": [
                    skeet("bob", embed={"record": {"uri": "at://cat/app.bsky.feed.post/1"}}),
                    skeet("dan", embed={"record": {"uri": "at://cat/app.bsky.graph.list/1"}}),
                ]
            },
            skeet("cat", reply={"parent": {"uri": "at://ann/app.bsky.feed.post/1"}}),
        ],
        POSTS,
    ),
    "mastodon": (
        [
            toot(1, "ann", reblog=toot(9, "bob")),
            toot(2, "bob", quote={"quoted_status": toot(8, "cat")}),
            toot(
                3,
                "cat",
                in_reply_to_account_id="annann",
                mentions=[{"id": "x", "acct": "dan"}, {"id": "annann", "acct": "ann"}],
            ),
            toot(4, "dan", in_reply_to_account_id="dandan", mentions=[]),
        ],
        [*POSTS, ("replies", "dan", "dan")],
    ),
    "reddit-comments": (
        [
            {"author": name, "link_id": "t3_a", "created_utc": "1617910200", "score": 3, "id": "c"}
            for name in ("ann", "[deleted]")
        ],
        [("replies", "ann", "t3_a")],
    ),
    "reddit-submissions": (
        [{"author": "ann", "subreddit": "news", "title": "x", "created_utc": 1617910200}],
        [("submissions", "ann", "news")],
    ),
    "gh-archive": (
        [
            {
                "id": "1",
                "type": "WatchEvent",
                "actor": {"login": "ann"},
                "repo": {"name": "bob/x"},
                "payload": {},
                "created_at": WHEN,
            }
        ],
        [("WatchEvent", "ann", "bob/x")],
    ),
    "espn": (
        [{"leagues": [{}], "events": [espn("A", "B", "2", True), espn("B", "A", "0", False)]}],
        [("A", "B", 1, 1)],
    ),
    "statsbomb": (
        [
            {
                "match_id": 1,
                "match_date": "2021-04-08",
                "kick_off": "19:30:00.000",
                "home_team": {"home_team_name": "A"},
                "away_team": {"away_team_name": "B"},
                "home_score": 0,
                "away_score": 1,
            }
        ],
        [("A", "B", -1, 1)],
    ),
    "lichess": (
        [
            {
                "createdAt": 1617910200000,
                "players": {"white": {"user": {"name": "A"}}, "black": {"user": {"name": "B"}}},
            }
            | end
            for end in ({"status": "mate", "winner": "black"}, {"status": "stalemate"}, {"status": "aborted"})
        ],
        [("A", "B", -1, 1), ("A", "B", 0, 1)],
    ),
    "chess-com": (
        [{"games": [chess("a", "win", "b"), chess("b", "abandoned", "c"), chess("c", "50move", "a")]}],
        [("a", "b", 1, 1), ("b", "c", -1, 1), ("c", "a", 0, 1)],
    ),
    "ergast": (
        [
            {
                "MRData": {
                    "RaceTable": {
                        "Races": [
                            {
                                "season": "2021",
                                "raceName": "Monza",
                                "date": WHEN,
                                "Results": [driver("A", "1", "+1 Lap"), driver("B", "2", "Engine")],
                            }
                        ]
                    }
                }
            }
        ],
        [("A X", "Car", 3, 1), ("B X", "Car", 3, 0)],
    ),
}
TABLE_EXPORTS = {
    "tennis-abstract": (
        "tourney_date,match_num,winner_id,winner_name,loser_id,loser_name,score,round\n"
        f"{WHEN},9,1,A,2,B,6-4 2-0 RET,SF\n{WHEN},8,3,C,4,D,W/O,SF\n",
        [("A", "B", 1, 0)],
    ),
    "footballcsv": (f"Round,Date,Team 1,FT,Team 2\n1,{WHEN},A,0-2,B\n1,{WHEN},B,,A\n", [("A", "B", -1, 1)]),
    "llmfao": (
        "id,prompt,worker,winner,left,right\n1,1,7,left,A,B\n1,1,8,tie,A,B\n",
        [("A", "B", 1, 0), ("A", "B", 0, 0)],
    ),
    "twarc-csv": (
        "id,created_at,author.username,source,retweeted_username,quoted_username,in_reply_to_username\n"
        f"1,{WHEN},ann,Web,bob,cat,\n2,{WHEN},bob,Web,,cat,\n3,{WHEN},cat,Web,,,ann\n4,{WHEN},dan,Web,NA,NA,NA\n",
        POSTS,
    ),
    "4cat": (
        "id,thread_id,unix_timestamp,body,author,source,is_retweet,retweeted_user,is_quote_tweet,quoted_user,is_reply,replied_user\n"
        '1,1,1617910200,"RT @bob: one\n\ntwo, three",ann,Web,yes,,yes,cat,no,\n'
        "2,2,1617910200,x,bob,Web,no,,yes,cat,no,\n"
        "3,3,1617910200,x,cat,Web,no,,no,,yes,ann\n",
        POSTS,
    ),
    "dmi-tcat": (
        "id,time,from_user_name,text,to_user_name,quoted_status_id,source,urls_expanded\n"
        "1,1617910200,ann,RT @bob: x,,,Web,\n"
        "2,1617910200,bob,x,,7,Web,https://twitter.com/cat/status/7\n3,1617910200,cat,@ann x,ann,,Web,\n",
        POSTS,
    ),
    "fivethirtyeight-teams": (
        f"date,season,neutral,team1,team2,score1,score2,is_home\n{WHEN},2021,0,A,B,1,2,0\n{WHEN},2021,0,B,A,2,1,1\n",
        [("B", "A", 1, 1)] * 2,
    ),
    "fivethirtyeight": (
        f"date,season,neutral,team1,team2,score1,score2\n{WHEN},2021,0,A,B,1,0\n{WHEN},2021,1,B,A,1,1\n{WHEN},2021,0,B,A,,\n",
        [("A", "B", 1, 1), ("B", "A", 0, 0)],
    ),
    "fivethirtyeight-nba": (
        f"game_id,date_game,fran_id,pts,opp_fran,opp_pts,game_location\ng,{WHEN},A,60,B,70,A\n",
        [("B", "A", 1, 1)],
    ),
    "tennis-data": (
        f"Location,Date,Winner,Loser,Wsets,Comment\nHome,{WHEN},A,B,2,Retired\nHome,{WHEN},A,C,,Walkover\n",
        [("A", "B", 1, 0)],
    ),
    "tennis-abstract-doubles": (
        "tourney_date,score,winner1_name,winner1_ht,winner2_name,loser1_name,loser1_ht,loser2_name\n"
        f"{WHEN},6-4 6-4,b,180,a,c,190,d\n{WHEN},W/O,b,180,a,c,190,d\n",
        [("a\0b", "c\0d", 1, 0)],
    ),
    "oracles-elixir": (
        "gameid,date,participantid,side,position,teamname,result,kills\n"
        + "".join(
            f"g,{WHEN},{row},3\n"
            for row in ("1,Blue,top,A,0", "6,Red,top,B,1", "100,Blue,team,A,0", "200,Red,team,B,1")
        ),
        [("A", "B", -1, 1)],
    ),
    "ergast-table": (
        f"raceId,driverId,constructorId,position,positionText,positionOrder,time,rank,date\n1,5,7,1,1,1,1:34:50,2,{WHEN}\n1,6,7,\\N,R,2,\\N,1,{WHEN}\n",
        [("5", "7", 3, 1), ("6", "7", 3, 0)],
    ),
}


def events_of(batch, time=WHEN):
    assert not batch.rejects
    rows = finals(batch).to_pylist()
    assert {format_time(row["time"]) for row in rows} == {time}
    keys = ("stream", "first", "second") if rows[0]["outcome"] == 2 else ("first", "second", "outcome", "home")
    return [tuple(row[key] for key in keys) for row in rows]


def test_every_preset_has_a_sample_here_and_a_row_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs" / "input.md").read_text()
    assert built_in().keys() == JSON_EXPORTS.keys() | TABLE_EXPORTS.keys()
    assert [name for name in built_in() if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("name", JSON_EXPORTS)
def test_json_gives_the_same_events_as_messages_and_however_a_file_lays_it_out(name):
    objects, expected = JSON_EXPORTS[name]
    assert events_of(batch_of(objects)) == expected
    compact, indented = [json.dumps(own) for own in objects], [json.dumps(own, indent=1) for own in objects]
    hanging = [text.replace("\n ", "", 1) for text in indented]
    for text in (
        "\n".join(compact),
        "".join(compact),
        ",\n".join(compact),
        json.dumps(objects),
        "\r\n".join(indented),
        "\n".join(hanging),
    ):
        assert events_of(read(text)) == events_of(read(text, preset=name)) == expected


@pytest.mark.parametrize("name", TABLE_EXPORTS)
def test_a_table_gives_its_events(name, monkeypatch):
    text, expected = TABLE_EXPORTS[name]
    time = None if name == "llmfao" else WHEN
    assert events_of(read(text), time) == events_of(read(text, preset=name), time) == expected
    assert events_of(read(text.replace(",", ", ")), time) == expected
    monkeypatch.setattr("shiftwatch.connectors.reading.formats.csv.reader._SNIFFED_BYTES", 10**9)
    header, rows = text.split("\n", 1)
    # Pieces that are shorter than a row, and pieces that end at many different places in one.
    for piece_bytes, copies in ((30, 30), (3001, 1000)):
        monkeypatch.setattr("shiftwatch.connectors.reading.formats.text.PIECE_BYTES", piece_bytes)
        assert events_of(read(f"{header}\n{rows * copies}"), time) == expected * copies


def test_a_presets_results_may_have_points_after_them():
    text, expected = TABLE_EXPORTS["oracles-elixir"]
    assert events_of(read(text.replace("team,A,0", "team,A,0.0").replace("team,B,1", "team,B,1.0"))) == expected


@pytest.mark.parametrize("name", ["x-v2", "x-v2-flattened"])
def test_x_may_call_its_tweets_posts(name):
    objects, expected = JSON_EXPORTS[name]
    assert events_of(read(json.dumps(objects).replace('tweets"', 'posts"'))) == expected


def test_games_against_the_computer_are_skipped():
    games, expected = JSON_EXPORTS["lichess"]
    computer = games[0] | {"players": games[0]["players"] | {"white": {"aiLevel": 3}}}
    assert events_of(batch_of([computer, *games])) == expected


def test_a_post_cannot_be_later_than_its_indexing():
    post = skeet("cat", createdAt="2035-01-01T00:00:00Z", reply={"parent": {"uri": "at://ann/app.bsky.feed.post/1"}})
    assert events_of(batch_of([post | {"indexedAt": WHEN}])) == POSTS[2:]


def test_accounts_of_two_mastodon_servers_go_by_their_addresses():
    def boost(number, acct, url):
        boosted = toot(9, "bob@c.example", account={"acct": "bob@c.example", "url": "https://c.example/@bob"})
        return toot(1, acct, uri=f"https://boosts.example/{number}", account={"acct": acct, "url": url}, reblog=boosted)

    ours, theirs = "https://a.example/@mod", "https://b.example/@mod"
    statuses = [boost(1, "mod", ours), boost(1, "mod@a.example", ours), boost(2, "mod", theirs)]
    assert told(json.dumps(statuses)) == f"mod-bob@c.example mod ({theirs})-bob@c.example"


def test_every_post_of_a_thread_is_read():
    def node(did, to, **more):
        return {"post": skeet(did, reply={"parent": {"uri": f"at://{to}/app.bsky.feed.post/1"}}), **more}

    thread = node("c", "b", parent=node("b", "a"), replies=[node("d", "c", replies=[node("e", "d")]), node("f", "c")])
    expected = [("replies", *pair) for pair in ("ba", "cb", "dc", "ed", "fc")]
    for whole in ({"thread": thread}, thread):
        assert sorted(events_of(read(json.dumps(whole)))) == expected
    one, other = (toot(k, name, in_reply_to_account_id=name * 2) for k, name in enumerate("ab"))
    context = {"ancestors": [one], "descendants": [other]}
    assert events_of(read(json.dumps(context))) == [("replies", "a", "a"), ("replies", "b", "b")]


def test_the_quoted_account_is_that_of_the_link_with_the_quoted_id():
    links = (
        "https://twitter.com/dan/status/77; https://mobile.twitter.com/cat/status/7?s=20; https://x.com/eve/status/8"
    )
    header = TABLE_EXPORTS["dmi-tcat"][0].partition("\n")[0]
    assert events_of(read(f"{header}\n2,1617910200,bob,x,,7,Web,{links}\n")) == [("quotes", "bob", "cat")]


def test_pseudonyms_name_both_ends_or_are_a_doubt():
    names = [letter * 48 for letter in "abc"]
    authors = {"author_user": {"username": names[0]}, "of": {"author_user": {"username": names[1]}}}
    reply = v2(1, ANN, "replied_to", in_reply_to_user=BOB, **authors)
    assert events_of(batch_of([reply])) == [("replies", *names[:2])]

    def doubts(senders):
        rows = (f"{k},1,1617910200,x,{name},Web,yes,user{k},no,,no,\n" for k, name in enumerate(senders))
        return " ".join(read(TABLE_EXPORTS["4cat"][0].partition("\n")[0] + "\n" + "".join(rows)).doubts)

    assert "export it without pseudonyms" in doubts(names)
    assert doubts(["ann", "bob", "cat"]) == ""


@pytest.mark.parametrize("column", ["teamname", "team"])
def test_a_game_of_an_unknown_team_is_skipped(column):
    text, expected = TABLE_EXPORTS["oracles-elixir"]
    text = text.replace("teamname", column)
    if column == "teamname":
        text += f"h,{WHEN},100,Blue,team,unknown team,1,3\nh,{WHEN},200,Red,team,B,0,3\n"
    assert events_of(read(text)) == expected


def test_a_game_summary_gives_its_match():
    sides = [{"homeAway": side, "score": str(k), "team": {"name": side}} for k, side in enumerate(("away", "home"))]
    game = {"id": "1", "date": WHEN, "competitors": sides, "status": {"type": {"completed": True}}}
    assert events_of(read(json.dumps({"boxscore": {}, "header": {"competitions": [game]}}))) == [("home", "away", 1, 1)]


def test_a_game_with_a_row_for_each_team_counts_once():
    assert told(TABLE_EXPORTS["fivethirtyeight-teams"][0]) == "B*>A"


def test_a_post_that_is_no_edge_and_one_whose_target_is_missing_are_skipped_apart():
    assert batch_of(JSON_EXPORTS["x-v2"][0]).skipped == {"not_an_edge": 2, "no_target": 1}


def test_flags_add_to_a_preset_and_mapping_a_party_turns_it_off():
    text = TABLE_EXPORTS["twarc-csv"][0]
    assert events_of(read(text, where=["id>1"])) == POSTS[1:]
    assert {stream for stream, *_ in events_of(read(text, map=["stream=source"]))} == {"Web"}
    assert events_of(read(text, map=["target=quoted_username"]))[:2] == [
        ("default", "ann", "cat"),
        ("default", "bob", "cat"),
    ]
    assert events_of(read(text, preset="twarc-csv", map=["target=source"]))[0] == ("default", "ann", "Web")
    assert events_of(read(TABLE_EXPORTS["fivethirtyeight"][0], preset="none"))[0] == ("A", "B", 1, 0)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (
            f"a,b,r,k,on\nx/y,z,yes,1,{WHEN}\nz,y,no,1,{WHEN}\nx,y,no,2,{WHEN}\n",
            "--map first=a --map second=b --map result=r --results first=yes,second=no --where k=1 --split first=/",
        ),
        (f"team,,opponent,result,date\nA,,B,W,{WHEN}\nA,@,C,L,{WHEN}\n", ""),
        (
            json.dumps({"page": [{"by": {"n": "a"}, "at": ["b", "c"], "t": WHEN}]}),
            "--map source=page.by.n --map target=page.at --map time=page.t",
        ),
        (
            json.dumps(
                {"rounds": [{"matches": [{"team1": "a", "team2": "b", "score": {"ft": [1, 0]}, "date": WHEN}]}]}
            ),
            "",
        ),
        (TABLE_EXPORTS["4cat"][0], "--where id!=2"),
    ],
)
def test_a_printed_preset_reads_as_the_flags_did(text, flags):
    Path("input").write_text(text)
    Path("mine.toml").write_text(run("inspect", "input", "--print-preset", *flags.split()).stdout)
    before, after = (
        json.loads(run("inspect", "input", "--json", *own).stdout) for own in (flags.split(), ["--preset", "mine.toml"])
    )
    assert (after["first_events"], after["layouts"]["input"]["preset"]) == (before["first_events"], "mine.toml")


@pytest.mark.parametrize(
    ("preset", "fault"),
    [
        ("[map]\nsource = 'a'", "map needs the fields of an event"),
        ("[map]\nsauce = 'a'", "map has no field sauce"),
        ("mapping = 1", "there is no key mapping"),
        ("[map]\nsource = {from = 'a', pattern = '('}", r"missing \)"),
        ("[map", "line 1|end of document"),
        ("recognise = ['z']\n[map]\nsource = 'a'\ntarget = 'b'", "needs z, but found the columns a, b"),
        ("[map]\nsource = 'a'\ntarget = 'z'", "finds no target"),
    ],
)
def test_a_faulty_preset_is_named_with_its_fault(preset, fault):
    Path("mine.toml").write_text(preset)
    with pytest.raises(InputError, match=f"the preset mine.toml.*({fault})"):
        read("a,b\nx,y\n", preset="mine.toml")


def test_an_unknown_export_is_asked_about_with_examples_and_its_nested_posts_are_no_events():
    post = {"author": {"handle": "ann"}, "score": 3, "quoting": [{"source": "old", "target": "older"}]}
    (reject,) = batch_of([post]).rejects
    assert "author.handle ('ann'), quoting.source ('old')" in reject.message
    rows = "".join(
        f"{a},{170 + 3 * ord(a) % 20},{b},{170 + 3 * ord(b) % 20}\n"
        for a, b in ("ab", "bc", "ca", "ba", "cb", "ac") * 3
    )
    with pytest.raises(InputError, match=r"player_x \('a'\), x_height \('181'\)") as error:
        read("player_x,x_height,player_y,y_height\n" + rows)
    assert set(re.findall(r"--map \w+=(\w+)", str(error.value))) == {"COLUMN"}


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("source,author,recipient", ["Web,ann,bob", "Web,bob,ann"]),
        ("source,source_id,to", ["ann,1,bob", "bob,2,ann"]),
        ("source,retweeted,sender,to", ["Web,False,ann,bob", "Web,True,bob,ann"]),
    ],
)
def test_source_is_the_sender_only_where_it_is_not_the_app(header, rows):
    text = f"{header},time\n" + "".join(f"{row},{WHEN}\n" for row in rows)
    assert events_of(read(text)) == [("default", "ann", "bob"), ("default", "bob", "ann")]


@pytest.mark.parametrize("lines", [2, 500])
def test_quoted_cells_of_many_lines_are_neither_rows_nor_json(lines):
    text = "\n".join(['{""source"": ""a"", ""target"": ""b""}', "x,y"] * lines)
    rows = "".join(f'"{text}",ann,bob,{WHEN}\n' for _ in range(3))
    assert events_of(read(f'"the\ntext",from,to,time\n{rows}')) == [("default", "ann", "bob")] * 3


def test_a_spreadsheets_days_under_time_and_a_second_date_column():
    assert events_of(read("source,target,time\na,b,44294.8125\n")) == [("default", "a", "b")]
    table = "Date,Time,Winner/tie,,Loser/tie,Date,Pts,Pts\n"
    table += "2021-04-08,7:30PM,A,,B,boxscore,7,7\n2021-04-08,7:30PM,A,@,B,boxscore,9,3\n"
    assert events_of(read(table)) == [("A", "B", 0, 1), ("B", "A", -1, 1)]


def league(teams_of_season, header="team1,team2,score1,score2"):
    pairs = [(own[k], own[(k + step) % 6]) for own in teams_of_season for step in (1, 2, 3) * 2 for k in range(6)]
    return "\n".join([header, *(f"{a},{b},{int(k % 3 > 0)},{int(k % 3 == 0)}" for k, (a, b) in enumerate(pairs))])


def test_a_hidden_home_side_and_pairs_in_one_cell_get_a_hint():
    (hint,) = read(league(["abcdef"] * 3)).doubts
    assert "team1 won 67% of the decided matches; if it is at home, give --map home=team1" in hint
    assert read(league(["abcdef"] * 3, "home,away,home_score,away_score")).doubts == []
    assert "--split first=/" in read("winner,loser\na / b,c / d\nb / a,c / e\n").doubts[0]


def test_a_header_is_not_taken_for_data_because_a_later_cell_repeats_a_name():
    with pytest.raises(InputError, match="--map event=COLUMN"):
        read("Track,Position,No,Driver,Team,Fastest\nx,1,7,a,p,No\nx,2,8,b,q,Yes\n")


def test_what_a_preset_lacks_is_said():
    Path("mine.toml").write_text("[map]\nsource = 'a'\ntarget = 'b'\ntime = 'Dat'")
    with pytest.raises(InputError, match="has its time in Dat, which is not here"):
        read("a,b\nx,y\n", preset="mine.toml")
    Path("input").write_text(f"a,b,Dat\nx,y,{WHEN}\n")
    assert "--fold-names" in run("inspect", "input", "--preset", "mine.toml", "--fold-names", "--print-preset").stderr


def huge_cell():
    book, packed, result = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["source", "target", "MARK"])
    book.save(packed)
    with zipfile.ZipFile(packed) as old, zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"MARK", b"x" * 10**8))
    return result.getvalue()


def huge_parquet():
    pyarrow.parquet.write_table(
        pa.table({"source": ["x" * 10**8], "target": ["a"]}), sink := io.BytesIO(), compression="zstd"
    )
    return sink.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: (",".join(f"c{k}" for k in range(100_000)) + "\n") * 50, "100,000 columns, and the limit is 16,384"),
        (huge_cell, "larger than the limit of 16,777,216 bytes"),
        (huge_parquet, "in the column source, the record is larger than the limit"),
        (
            lambda: gzip.compress(b"source,target\na,b\n") + gzip.compress(b"x" * 2**24) * 200,
            "line 3: the record is larger",
        ),
    ],
    ids=["columns", "workbook", "parquet", "gzip"],
)
def test_input_past_a_limit_is_refused_in_little_memory(make, fault):
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=fault):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("around", ["```json\n{}\n```\n", "// exported today\n{}\n", "window.tweets = {};\n"])
def test_json_within_other_text_is_never_read_as_a_table(around):
    tweets = [v1(k, "ann", in_reply_to_screen_name="bob") for k in range(5)]
    Path("input").write_text(around.format(json.dumps(tweets, indent=1)))
    assert "input: it looks like JSON, but its first line" in run("inspect", "input", status=2).stderr
    Path("input").write_text('var edges = [{"source": "a", "target": "b"}];\n')
    assert "looks like JSON" in run("inspect", "input", status=2).stderr
