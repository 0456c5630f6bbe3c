"""The fields of an event, and the names that people usually give them."""

import re
from itertools import product


def plain(name: str) -> str:
    """Without case, spacing, or the number that tells duplicates apart."""
    return re.sub(r"#\d+$|[\W_]", "", name.lower())


def _words(*tiers: str) -> list[set[str]]:
    return [set(tier.split()) for tier in tiers]


def _sides(sides: str, things: str) -> str:
    pairs = product(sides.split(), ("", "team"), things.split(" "))
    return " ".join(f"{side}{team}{thing} {team}{thing}{side}" for side, team, thing in pairs)


def _parties(field: str, words: str, *more: str) -> list[set[str]]:
    """Names come before ids, since they are what an alert should show."""
    return _words(field, _sides(words, " name user node"), _sides(words, "id userid nodeid"), *more)


def _accounts(roles: str) -> tuple[str, str]:
    return _sides(roles, "username screenname userscreenname handle"), _sides(roles, "id userid idstr")


_POINTS, _AWAY = "score goals goal points pts runs", "away visitor visiting guest road"
_AUTHORS = _accounts("author user")
_ANSWERED = _accounts("retweeted retweet retweetedstatus inreplyto replyto quoted")
AUTHORS = {"author", "user", "username", "screenname", *" ".join(_AUTHORS).split()}
POSTS = {"retweeted", "mentions", *" ".join(_ANSWERED).split()}
"""Targets that only some posts have."""
# The first tier that holds any column decides. Two columns in one tier are ambiguous.
ALIASES = {
    "source": _parties(
        "source", "source src from sender follower retweeter", f"author username screenname {_AUTHORS[0]}", _AUTHORS[1]
    ),
    "target": _parties(
        "target",
        "target dst tgt dest destination to receiver recipient followee followed retweeted",
        "recipients",
        *_ANSWERED,
        "mentions",
    ),
    "winner": _parties("winner", "winner winning winnertie", "wteam wteamid"),
    "loser": _parties("loser", "loser losing losertie", "lteam lteamid"),
    "home": _parties("home", "home host homeneutral white", "teamshomename"),
    "away": _parties("away", f"{_AWAY} visitorneutral black", "teamsawayname"),
    "first": _words("modela team1 teama player1 playera", "first left team1name player1name fighter1 fightera p1"),
    "second": _words("modelb team2 teamb player2 playerb", "second right team2name player2name fighter2 fighterb p2"),
    "team": _words("team", "teamname tm squad club player", "teamabbreviation teamid"),
    "opponent": _words("opponent", "opp opponentname oppteam opposition versus", "opponentid"),
    "matchup": _words("matchup", "match fixture game"),
    "home_score": _words("homescore", "fthg hg " + _sides("home", _POINTS), "scorefulltimehome"),
    "away_score": _words("awayscore", "ftag ag " + _sides(_AWAY, _POINTS), "scorefulltimeaway"),
    "first_score": _words("firstscore", "score1 scorea", _sides("team1 teama player1 playera left 1", _POINTS)),
    "second_score": _words("secondscore", "score2 scoreb", _sides("team2 teamb player2 playerb right 2", _POINTS)),
    "winner_score": _words(_sides("winner winning w", _POINTS)),
    "loser_score": _words(_sides("loser losing l", _POINTS)),
    "team_score": _words(_sides("for team", _POINTS) + " gf pf", _POINTS),
    "opponent_score": _words(_sides("against opponent opp", _POINTS) + " ga pa"),
    "score": _words("score", "ft scoreft finalscore fulltime scoreline ftscore"),
    "result": _words("result ftr res outcome fulltimeresult", "wl"),
    "draw": _words("draw tie isdraw istie drawn tied"),
    "status": _words("status", "matchstatus gamestatus statusshort fixturestatusshort", "completed finished"),
    "neutral": _words("neutral", "neutralsite neutralvenue neutralground isneutral"),
    "venue": _words("venue location site homeaway ha ishome wloc"),
    "weight": _words("count"),
    "time": _words("time", "timestamp datetime ts tstamp unixtime unixts epoch createdat eventtime timeus"),
    "date": _words("date", "matchdate gamedate tourneydate utcdate"),
    "stream": _words("stream"),
    "id": _words("id"),
}
TIMES = {
    "createdutc",
    "created",
    "gameday",
    "kickoff",
    "kickofftime",
    "starttime",
    "startdate",
    "sentat",
    "publishedat",
    "postedat",
    "playedat",
    "fixturedate",
    "commencetime",
    "createtime",
}
"""Further names of a time. In JSON, where there is no column to judge, these are tried."""
TIMELY = re.compile("time|date|day|utc|creat|stamp|when|start|kick|sent|posted|played|epoch")
"""Large numbers are taken for times only under a name like this, since ids look the same."""
