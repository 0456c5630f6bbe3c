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


def _names(roles: str) -> str:
    return _combinations(roles, " name user node")


def _handles(roles: str) -> str:
    return _combinations(roles, "username screenname userscreenname handle")


def _ids(roles: str) -> str:
    return _combinations(roles, "id userid nodeid idstr")


POINTS = "score goals goal points pts runs"
"""Words for a score."""
_SOURCE = "source src from sender follower retweeter"
_TARGET = "target dst tgt dest destination to receiver recipient followee followed"
_POST_TARGET = "retweeted retweet retweetedstatus inreplyto replyto quoted"
_HOME = "home host homeneutral white"
_AWAY = "away visitor visiting guest road"
_FIRST = "team1 teama player1 playera"
_SECOND = "team2 teamb player2 playerb"
_RACERS = "competitor driver rider runner racer athlete horse skier swimmer"
_POST_TARGET_IDS = _combinations(_POST_TARGET, "userid useridstr")
AUTHORS = {"author", "user", "userdid", "authordid", "username", "screenname"}
"""Column names for the author of a post."""
AUTHORS |= {*_handles("author user").split(), *_ids("author user").split()}
POSTS = {"retweeted", "mentions", *_handles(_POST_TARGET).split(), *_POST_TARGET_IDS.split()}
"""Column names for targets that only some posts have."""
ALIASES = {
    "source": _tiers("source", _names(_SOURCE), f"author username screenname {_handles('author user')}"),
    "target": _tiers(
        "target",
        _names(_TARGET),
        "recipients",
        f"retweeteduser retweetedname {_handles(_POST_TARGET)}",
        "mentions",
        "retweeted",
    ),
    "winner": _tiers("winner", _names("winner winning"), "wteam"),
    "loser": _tiers("loser", _names("loser losing losertie"), "lteam"),
    "home": _tiers("home", _names(_HOME), "teamshomename"),
    "away": _tiers("away", _names(f"{_AWAY} visitorneutral black"), "teamsawayname"),
    "first": _tiers(f"modela {_FIRST}", "first left team1name player1name fighter1 fightera p1", "red rfighter"),
    "second": _tiers(f"modelb {_SECOND}", "second right team2name player2name fighter2 fighterb p2", "blue bfighter"),
    "team": _tiers("team", "teamname tm squad club player constructor constructorname car", "teamabbreviation"),
    "opponent": _tiers("opponent", "opp opponentname oppteam opposition versus"),
    "matchup": _tiers("matchup", "match fixture game"),
    "home_score": _tiers("homescore", "fthg hg hgoal " + _combinations("home", POINTS), "scorefulltimehome"),
    "away_score": _tiers("awayscore", "ftag ag vgoal " + _combinations(_AWAY, POINTS), "scorefulltimeaway"),
    "first_score": _tiers("firstscore", "score1 scorea", _combinations(f"{_FIRST} left 1", POINTS)),
    "second_score": _tiers("secondscore", "score2 scoreb", _combinations(f"{_SECOND} right 2", POINTS)),
    "winner_score": _tiers(_combinations("winner winning w", POINTS)),
    "loser_score": _tiers(_combinations("loser losing l", POINTS)),
    "team_score": _tiers(_combinations("for team", POINTS) + " gf pf", POINTS),
    "opponent_score": _tiers(_combinations("against opponent opp", POINTS) + " ga pa"),
    "score": _tiers("score", "ft scoreft finalscore fulltime scoreline ftscore"),
    "result": _tiers("result ftr res outcome fulltimeresult", "wl"),
    "first_won": _tiers(_combinations(f"first home left modela a {_FIRST}", "winner won win")),
    "second_won": _tiers(_combinations(f"second away right modelb b {_SECOND}", "winner won win")),
    "draw": _tiers("draw tie isdraw istie drawn tied winnertie"),
    "shootout": _tiers("shootout penaltyshootout isshootout"),
    "status": _tiers(
        "status matchstatus gamestatus racestatus statusshort fixturestatusshort",
        "matchstate gamestate statustype statusname statustext gamestatustext",
        "state statuscode statusid",
    ),
    "finished": _tiers("finished completed complete played isfinished iscompleted iscomplete isfinal"),
    "unplayed": _tiers(
        "unplayed cancelled canceled iscancelled iscanceled void voided isvoid abandoned isabandoned",
        "postponed ispostponed walkover iswalkover forfeit forfeited isforfeit",
        "islive inplay inprogress",
    ),
    "neutral": _tiers("neutral", "neutralsite neutralvenue neutralground isneutral stadiumneutral"),
    "venue": _tiers("homeaway ha ishome wloc", "venue location site"),
    "game": _tiers("game gamenumber gamenum gameno mapnumber mapnum mapno leg", "map mapname"),
    "context": _tiers("context"),
    "competition": _tiers("competition", "competitionname"),
    "season": _tiers("season"),
    "round": _tiers("round", "matchday gameweek week"),
    "ranking": _tiers("ranking"),
    "event": _tiers("event", "race racename eventname grandprix", "raceid eventid heat"),
    "competitor": _tiers("competitor", _combinations(_RACERS, " name"), "name fullname player"),
    "position": _tiers("position", "pos place rank placing finish finishposition finishingposition"),
    "operation": _tiers("operation op", "deleted isdeleted", "action verb", "eventtype event", "type kind", "status"),
    "weight": _tiers("weight", "count counts weights edgeweight frequency freq edgecount messagecount nummessages"),
    "time": _tiers("time", "timestamp datetime ts tstamp unixtime unixts epoch createdat eventtime timeus"),
    "date": _tiers("date", "matchdate gamedate tourneydate utcdate"),
    "stream": _tiers("stream"),
    "id": _tiers("id"),
}
"""Each field's usual column names, in tiers.

The first tier that matches any column decides. Two matching columns in one tier are ambiguous.
"""
ID_ALIASES = {
    "source": _tiers(_ids(_SOURCE), _ids("author user")),
    "target": _tiers(_ids(_TARGET), _POST_TARGET_IDS),
    "winner": _tiers(_ids("winner winning"), "wteamid"),
    "loser": _tiers(_ids("loser losing"), "lteamid"),
    "home": _tiers(_ids(_HOME), "teamshomeid"),
    "away": _tiers(_ids(f"{_AWAY} black"), "teamsawayid"),
    "first": _tiers(_ids(_FIRST)),
    "second": _tiers(_ids(_SECOND)),
    "team": _tiers("teamid playerid"),
    "opponent": _tiers("opponentid"),
    "competitor": _tiers(_combinations(_RACERS, "id")),
}
"""The names of columns that give a party by its id. They serve where there is no column of names."""
EVENT_IDS = {
    "edges": _tiers("id", "eventid edgeid messageid tweetid"),
    "matches": _tiers("matchid gameid fixtureid", "id", "eventid"),
    "races": _tiers("id", "raceid eventid"),
}
"""The names of the column that identifies an event, by the kind of event."""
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
ALL_TIME_NAMES = TIME_NAMES.union(*ALIASES["time"], *ALIASES["date"])
KNOWN_NAMES = {
    word for aliases in (ALIASES, ID_ALIASES) for tiers in aliases.values() for tier in tiers for word in tier
}


def id_names_beside(name: str) -> set[str]:
    """The names that the column of a party's id may have, if that of its name is `name`."""
    stem = re.sub(r"(user)?(screenname|name|handle)$|user$", "", name_key(name))
    if name_key(name) in AUTHORS:
        return {f"{role}{suffix}" for role in ("author", "user") for suffix in ("id", "idstr")}
    # A retweet_id is a post's.
    suffixes = ("userid",) if name_key(name) in POSTS else ("id", "userid", "teamid")
    return {stem + suffix for suffix in suffixes if stem}
