"""The fields of an event, and the column names that people usually give them."""

import re
from itertools import product


def name_key(name: str) -> str:
    """Returns a column's name for matching: without case, spacing, punctuation, or the #N that marks a duplicate."""
    return re.sub(r"#\d+$|[\W_]", "", name.lower())


def _tiers(*tiers: str) -> list[set[str]]:
    return [set(tier.split()) for tier in tiers]


def _combinations(sides: str, things: str) -> str:
    """Joins each word of `sides` to each of `things`, in both orders, with and without "team", as in hometeamscore."""
    pairs = product(sides.split(), ("", "team"), things.split(" "))
    return " ".join(f"{side}{team}{thing} {team}{thing}{side}" for side, team, thing in pairs)


def _party_tiers(field: str, words: str, *more: str) -> list[set[str]]:
    """Returns the tiers of a field that names a party. Names rank above ids, since alerts should show names."""
    return _tiers(field, _combinations(words, " name user node"), _combinations(words, "id userid nodeid"), *more)


def _accounts(roles: str) -> tuple[str, str]:
    """Returns the column names for the handles of accounts in these roles, and those for their ids."""
    return _combinations(roles, "username screenname userscreenname handle"), _combinations(roles, "id userid idstr")


_POINTS = "score goals goal points pts runs"
"""Words for a score."""
_AWAY = "away visitor visiting guest road"
"""Words for the away side."""
_RACERS = "competitor driver rider runner racer athlete horse skier swimmer"
"""Words for a starter in a race."""
_AUTHORS = _accounts("author user")
_POST_TARGETS = _accounts("retweeted retweet retweetedstatus inreplyto replyto quoted")
AUTHORS = {"author", "user", "userdid", "authordid", "username", "screenname", *" ".join(_AUTHORS).split()}
"""Column names for the author of a post."""
POSTS = {"retweeted", "mentions", *" ".join(_POST_TARGETS).split()}
"""Column names for targets that only some posts have."""
ALIASES = {
    "source": _party_tiers(
        "source", "source src from sender follower retweeter", f"author username screenname {_AUTHORS[0]}", _AUTHORS[1]
    ),
    "target": _party_tiers(
        "target",
        "target dst tgt dest destination to receiver recipient followee followed retweeted",
        "recipients",
        *_POST_TARGETS,
        "mentions",
    ),
    "winner": _party_tiers("winner", "winner winning winnertie", "wteam wteamid"),
    "loser": _party_tiers("loser", "loser losing losertie", "lteam lteamid"),
    "home": _party_tiers("home", "home host homeneutral white", "teamshomename"),
    "away": _party_tiers("away", f"{_AWAY} visitorneutral black", "teamsawayname"),
    "first": _tiers("modela team1 teama player1 playera", "first left team1name player1name fighter1 fightera p1"),
    "second": _tiers("modelb team2 teamb player2 playerb", "second right team2name player2name fighter2 fighterb p2"),
    "team": _tiers("team", "teamname tm squad club player constructor constructorname car", "teamabbreviation teamid"),
    "opponent": _tiers("opponent", "opp opponentname oppteam opposition versus", "opponentid"),
    "matchup": _tiers("matchup", "match fixture game"),
    "home_score": _tiers("homescore", "fthg hg " + _combinations("home", _POINTS), "scorefulltimehome"),
    "away_score": _tiers("awayscore", "ftag ag " + _combinations(_AWAY, _POINTS), "scorefulltimeaway"),
    "first_score": _tiers("firstscore", "score1 scorea", _combinations("team1 teama player1 playera left 1", _POINTS)),
    "second_score": _tiers(
        "secondscore", "score2 scoreb", _combinations("team2 teamb player2 playerb right 2", _POINTS)
    ),
    "winner_score": _tiers(_combinations("winner winning w", _POINTS)),
    "loser_score": _tiers(_combinations("loser losing l", _POINTS)),
    "team_score": _tiers(_combinations("for team", _POINTS) + " gf pf", _POINTS),
    "opponent_score": _tiers(_combinations("against opponent opp", _POINTS) + " ga pa"),
    "score": _tiers("score", "ft scoreft finalscore fulltime scoreline ftscore"),
    "result": _tiers("result ftr res outcome fulltimeresult", "wl"),
    "draw": _tiers("draw tie isdraw istie drawn tied"),
    "status": _tiers("status", "matchstatus gamestatus statusshort fixturestatusshort", "completed finished"),
    "neutral": _tiers("neutral", "neutralsite neutralvenue neutralground isneutral"),
    "venue": _tiers("venue location site homeaway ha ishome wloc"),
    "context": _tiers("context"),
    "ranking": _tiers("ranking"),
    "event": _tiers("event", "race racename eventname grandprix", "raceid eventid heat"),
    "competitor": _tiers(
        "competitor", *(_combinations(_RACERS, things) for things in (" name", "id")), "name fullname player"
    ),
    "position": _tiers("position", "pos place rank placing finish finishposition finishingposition"),
    "weight": _tiers("count"),
    "time": _tiers("time", "timestamp datetime ts tstamp unixtime unixts epoch createdat eventtime timeus"),
    "date": _tiers("date", "matchdate gamedate tourneydate utcdate"),
    "stream": _tiers("stream"),
    "id": _tiers("id"),
}
"""Each field's usual column names, in tiers.

The first tier that matches any column decides. Two matching columns in one tier are ambiguous.
"""
TIME_NAMES = {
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
"""Further names for a time. They are tried in JSON, where there is no column of values to judge."""
TIME_WORDS = re.compile("time|date|day|utc|creat|stamp|when|start|kick|sent|posted|played|epoch")
"""A column of large numbers is taken for times only if its name matches this, since ids look the same."""
