"""Competitors' ratings, from two banks of Kalman filters: one on wins and losses, and one on margins of victory.

The filters of a bank assume different spreads of newcomers and different drifts, and are averaged by how well they have
predicted. So no sport needs a setting. Ratings are in log-odds, and a side's strength is the sum of its members'.
A filter keeps no covariances, so the work per match does not depend on the number of competitors.
"""

from math import exp, log, sqrt

import numpy as np

from shiftwatch.core.models.ratings import ordered_logit
from shiftwatch.core.native.arrays import Floats, Ids, Row, Table, inline, row_type
from shiftwatch.core.units import DAY, NO_TIME, YEAR

_DYNAMICS = ((0.004, 1.0), (0.025, 1.0), (0.1, 1.0), (0.4, 1.0), (0.02, 0.8), (0.1, 0.6))
_NEWCOMER_VARIANCES, _DRIFTS, _KEPT = np.array(
    [(variance, *dynamics) for variance in (0.12, 0.5, 1.8) for dynamics in _DYNAMICS]
).T.copy()
"""Each filter's assumptions, as three arrays.

`_DRIFTS` is the variance that a rating gains in a year. When the whole league takes a break, a rating keeps the share
`_KEPT` of its distance from a goal, which lies between the league's centre and the competitor's own long-run level.
"""
FILTERS = len(_DRIFTS)
"""The number of filters in a bank."""
RESULTS, MARGINS, BANKS = range(3)
"""The indices of the two banks, and their number."""
_PER_FILTER = np.float64, (BANKS, FILTERS)
TEAM = row_type(
    means=_PER_FILTER,
    variances=_PER_FILTER,
    levels=(np.float64, BANKS),
    anchors=(np.float64, BANKS),
    variance=np.float64,
    rating=np.float64,
    played=np.int64,
    last=np.int64,
    time=np.int64,
    gap=np.float64,
    breaks=np.float64,
    activity=np.float64,
    form=np.float64,
    home_residual=np.float64,
    plays_in=np.int32,
    loyalty=np.int32,
    stay=np.int32,
    follows=np.int32,
    is_regular=np.bool_,
    shifted=np.float64,
)
"""One competitor's state. A surprise is a result less its prediction.

- `means`, `variances`: the rating in each filter.
- `levels`: the rating above the centre, averaged over each bank's filters.
- `variance`: the mean variance in the last bank that is in use.
- `rating`: the published rating, as of its last match. See `forecast.rating`.
- `anchors`: the level over years.
- `played`: the number of its matches.
- `last`, `time`, `breaks`: the index and the timestamp of its last match, and the league's `breaks` then.
- `gap`: the mean number of league matches from one of its matches to the next.
- `activity`: the number of its matches in the last half year or so.
- `form`, `home_residual`: its mean surprise in recent matches, and the home side's mean surprise in its matches.
- `plays_in`, `loyalty`, `stay`: its competition, that one's recent lead over others, and its matches there so far.
- `follows`, `is_regular`, `shifted`: the competition whose shifts it takes, whether it has settled in that one, and the
  shift that it has taken. See `competitions`.
"""
LEAGUE = row_type(
    weights=_PER_FILTER,
    records=_PER_FILTER,
    likelihoods=_PER_FILTER,
    homes=_PER_FILTER,
    entries=_PER_FILTER,
    pulls=_PER_FILTER,
    centres=_PER_FILTER,
    noises=(np.float64, FILTERS),
    seen=np.float64,
    hosted=np.float64,
    debuts=np.float64,
    scored=np.float64,
    square=np.float64,
    first_margin=np.float64,
    banks=np.int64,
    time=np.int64,
    breaks=np.float64,
    gap=np.float64,
    size=np.float64,
)
"""The state that a league's competitors share. The first eight fields have a value for each filter.

- `weights`, `records`: a filter's weight in its bank's average, and the decayed log-likelihood behind that.
- `likelihoods`: the product of its likelihoods since `records` was last updated.
- `homes`, `centres`: home advantage, and the mean rating of those who play.
- `entries`, `pulls`: a newcomer starts `entries` above the centre, and `pulls` of the way to the others in its match.
- `noises`: the variance of a margin around the sides' true strengths.
- `seen`, `hosted`, `debuts`, `scored`: the matches in all, at home, with a newcomer, and with a margin.
- `square`, `first_margin`: the mean squared margin, and the size of the first winning margin.
- `banks`: the number of banks in use. Margins are used once two wins have had different ones.
- `time`, `breaks`: the latest timestamp, and the number of breaks between seasons. A short break counts in part.
- `gap`: the mean number of league matches from one of a competitor's matches to its next.
- `size`: the size of a side in the last match.
"""

MARGIN_SCALE = 1.8
"""The log-odds that a margin of the league's typical size stands for."""
_OUTCOME_WEIGHT = 0.2
"""The log-odds added to a winner's margin, so that even a narrow win counts for something."""
CLIP = 2.5
"""The largest surprise in a margin that counts, in standard deviations, so that one rout cannot move a rating far."""
_FULL_BREAK = 75 * DAY
"""The time without any match in the league, in microseconds, that counts as a full break between seasons."""
_ANCHOR_SHARE = 0.7
"""How far the goal of a break lies from the league's centre towards the competitor's anchor."""
_ANCHOR_MATCHES = 150.0
"""The most matches of its own over which a competitor's anchor is averaged."""
_UNTIMED_YEARS = 0.03
"""The time that is assumed between a competitor's matches, in a stream without timestamps."""
_YEARS_BETWEEN = (0.003, 4.0)
"""The time that is added between a competitor's matches, however close they are, and the most that counts."""
_ACTIVITY_SPAN = 180 * DAY
"""The time over which `activity` fades."""
MEMORY_MATCHES = 4000.0
"""The number of matches over which the league's running means and the filters' records fade."""
_PRIOR_MATCHES = 40.0
"""The weight of the league's starting values, in matches."""
_REWEIGH_MATCHES = 8
"""The number of matches between updates of the filters' weights."""
_TEMPERATURE = 3.0
"""Divides the records in the filters' weights. 1 would be Bayes's rule, but no filter's assumptions are right."""
_HOME_RATE = (4.0, 1500.0)
"""Home advantage moves by the first number times the score, divided by the matches at home, up to the second."""
_DEBUT_RATE = (4.5, 300.0)
"""The same for `entries` and `pulls`, and the debuts."""
_CENTRE_MATCHES = 1000.0
"""The number of matches over which the centre is averaged."""


def new_league() -> Table:
    """A one-row `LEAGUE` table with the starting values."""
    league = np.zeros(1, LEAGUE)
    league["weights"], league["likelihoods"], league["pulls"], league["noises"] = 1 / FILTERS, 1.0, 0.3, 3.0
    league["banks"], league["time"] = 1, NO_TIME
    return league


@inline
def decay_weight(seen: float, memory: float = MEMORY_MATCHES) -> float:
    """The weight of the latest value in one of the league's running means, after `seen` values."""
    return 1 / min(seen + _PRIOR_MATCHES, memory)


@inline
def averaged(values: Floats, league: Row, bank: int) -> float:
    """The weighted mean over one bank's filters, of a field that has a value for each filter."""
    total = 0.0
    for g in range(FILTERS):
        total += league["weights"][bank, g] * values[bank, g]
    return total


def drift(league: Row) -> float:
    """The variance that a rating gains in a year."""
    return float(league["weights"][league["banks"] - 1] @ _DRIFTS)


@inline
def idle_time(team: Row, time: int) -> int:
    """The microseconds since the last match of a competitor or a league, or 0 if that is unknown."""
    return max(time - int(team["time"]), 0) if time != NO_TIME and team["time"] != NO_TIME else 0


@inline
def advance_league(league: Row, time: int) -> None:
    """Moves the league's clock to the time of its next match."""
    league["breaks"] += min(idle_time(league, time) / _FULL_BREAK, 1.0) ** 2
    league["time"] = max(league["time"], time)


@inline
def summarise(team: Row, league: Row) -> None:
    """Averages a competitor's filters into its `levels` and `variance`."""
    for bank in range(BANKS):
        used = min(bank, league["banks"] - 1)
        team["levels"][bank] = averaged(team["means"], league, used) - averaged(league["centres"], league, used)
    team["variance"] = averaged(team["variances"], league, league["banks"] - 1)


@inline
def predict(team: Row, league: Row, time: int, size: float, level: float) -> None:
    """The filters' prediction step: advances a known competitor to the time of a match with `size` on a side.

    `level` is that of its competition.
    """
    idle, breaks = idle_time(team, time), min(league["breaks"] - team["breaks"], 1.0)
    years = _UNTIMED_YEARS if time == NO_TIME else min(idle / YEAR + _YEARS_BETWEEN[0], _YEARS_BETWEEN[1])
    for bank in range(league["banks"]):
        for g in range(FILTERS):
            kept, centre = 1 - breaks * (1 - _KEPT[g]), league["centres"][bank, g]
            goal = centre + level + _ANCHOR_SHARE * (team["anchors"][bank] - level)
            team["means"][bank, g] = goal + kept * (team["means"][bank, g] - goal)
            added = (1 - kept**2) * _NEWCOMER_VARIANCES[g] / 2 + _DRIFTS[g] * years
            team["variances"][bank, g] = kept**2 * team["variances"][bank, g] + added / size
    team["activity"] *= exp(-idle / _ACTIVITY_SPAN)
    summarise(team, league)


@inline
def _company(teams: Table, members: Ids, league: Row, bank: int, g: int, level: float) -> float:
    """One filter's mean rating, above their competition's `level`, of the known competitors in a match."""
    total, known = 0.0, 0
    for member in members:
        if teams[member]["played"]:
            total += teams[member]["means"][bank, g] - league["centres"][bank, g] - level
            known += 1
    return total / max(known, 1)


@inline
def start(team: Row, teams: Table, members: Ids, league: Row, level: float) -> None:
    """Starts a newcomer in a competition of this `level`. Who else is in its first match says more."""
    size = len(members) / 2
    for bank in range(league["banks"]):
        for g in range(FILTERS):
            pull = level + league["pulls"][bank, g] * _company(teams, members, league, bank, g, level)
            team["means"][bank, g] = league["centres"][bank, g] + league["entries"][bank, g] / size + pull
            team["variances"][bank, g] = _NEWCOMER_VARIANCES[g] / size
    team["time"] = NO_TIME
    summarise(team, league)


@inline
def performance(league: Row, outcome: int, margin: float) -> float:
    """A margin on the filters' scale. It is NaN if there is none, or if the league's margins say nothing."""
    if league["banks"] == 1:
        return np.nan
    return float(MARGIN_SCALE * margin / sqrt(league["square"]) + _OUTCOME_WEIGHT * outcome)


@inline
def note_margin(teams: Table, league: Row, margin: float) -> None:
    """Updates the league's typical margin. Once margins differ, their bank starts as a copy of the other."""
    if not abs(margin) < np.inf:
        return
    league["scored"] += 1
    square = min(margin**2, CLIP**4 * league["square"]) if league["square"] else margin**2
    league["square"] += (square - league["square"]) / min(league["scored"], MEMORY_MATCHES)
    league["first_margin"] = league["first_margin"] or abs(margin)
    if league["banks"] == 1 and margin and abs(margin) != league["first_margin"]:
        league["banks"] = BANKS
        for g in range(FILTERS):
            for values in (league["weights"], league["homes"], league["entries"], league["centres"]):
                values[MARGINS, g] = values[RESULTS, g]
            for team in range(len(teams)):
                for values in (teams[team]["means"], teams[team]["variances"]):
                    values[MARGINS, g] = values[RESULTS, g]


@inline
def learn(
    teams: Table,
    members: Ids,
    firsts: int,
    league: Row,
    home: int,
    outcome: int,
    shown: float,
    width: float,
    level: float,
    work: Floats,
) -> None:
    """The filters' update step for one match. The first side is `members[:firsts]`, and `shown` is its `performance`.

    `width` is the ordered logit's draw band, and `work` is room for four rows of `FILTERS` values.
    """
    gaps, spreads, scores, informations = work[0], work[1], work[2], work[3]
    size, debut, band = len(members) / 2, 0.0, exp(width)
    for k, member in enumerate(members):
        debut += (teams[member]["played"] == 0) * (1 if k < firsts else -1) / size
    home_rate = home * _HOME_RATE[0] * decay_weight(league["hosted"], _HOME_RATE[1])
    debut_rate = debut * _DEBUT_RATE[0] * decay_weight(league["debuts"], _DEBUT_RATE[1])
    centre_rate = decay_weight(league["seen"], _CENTRE_MATCHES) / len(members)
    for bank in range(league["banks"]):
        for g in range(FILTERS):
            gaps[g], spreads[g] = home * league["homes"][bank, g], 0.0
        for k, member in enumerate(members):
            team, sign = teams[member], 1.0 if k < firsts else -1.0
            for g in range(FILTERS):
                gaps[g] += sign * (team["means"][bank, g] - league["centres"][bank, g])
                spreads[g] += team["variances"][bank, g]
        if bank == MARGINS and shown == shown:
            _score_margin(league, shown, gaps, spreads, scores, informations)
        else:
            _score_result(league, bank, outcome, band, gaps, spreads, scores, informations)
        for g in range(FILTERS if debut else 0):
            company = _company(teams, members, league, bank, g, level)
            pull = league["pulls"][bank, g] + debut_rate * scores[g] * size * company
            league["pulls"][bank, g] = min(max(pull, 0.0), 1.0)
            league["entries"][bank, g] += debut_rate * scores[g]
        for g in range(FILTERS):
            league["homes"][bank, g] += home_rate * scores[g]
        for k, member in enumerate(members):
            team, sign = teams[member], 1.0 if k < firsts else -1.0
            for g in range(FILTERS):
                variance = team["variances"][bank, g]
                team["means"][bank, g] += sign * variance * scores[g]
                team["variances"][bank, g] = variance * (1 - variance * informations[g])
                league["centres"][bank, g] += centre_rate * (team["means"][bank, g] - league["centres"][bank, g])
    league["seen"], league["hosted"] = league["seen"] + 1, league["hosted"] + home
    league["debuts"], league["size"] = league["debuts"] + abs(debut), size
    if league["seen"] % _REWEIGH_MATCHES == 0:
        _reweigh(league)


@inline
def _score_result(
    league: Row, bank: int, outcome: int, band: float, gaps: Floats, spreads: Floats, scores: Floats, infos: Floats
) -> None:
    """Fills in each filter's score and information for a win, a draw or a loss."""
    for g in range(FILTERS):
        shrinkage = ordered_logit.shrinkage(spreads[g])
        win, loss = ordered_logit.chances(ordered_logit.odds(shrinkage * gaps[g]), band)
        league["likelihoods"][bank, g] *= ordered_logit.chance_of(outcome, win, loss)
        scores[g] = shrinkage * ordered_logit.score(outcome, win, loss)
        infos[g] = shrinkage**2 * ordered_logit.information(win, loss)


@inline
def _score_margin(league: Row, shown: float, gaps: Floats, spreads: Floats, scores: Floats, infos: Floats) -> None:
    """Fills in each filter's score and information for a margin, and updates its noise."""
    rate = decay_weight(league["scored"])
    for g in range(FILTERS):
        infos[g] = 1 / (league["noises"][g] + spreads[g])
        root = sqrt(infos[g])
        z = min(max((shown - gaps[g]) * root, -CLIP), CLIP)
        scores[g] = z * root
        league["likelihoods"][MARGINS, g] *= root
        league["records"][MARGINS, g] -= z**2 / 2
        league["noises"][g] = max(league["noises"][g] * (1 + rate * (z**2 - 1)), 0.05)


@inline
def _reweigh(league: Row) -> None:
    """Updates the filters' records and weights."""
    records, weights = league["records"], league["weights"]
    for bank in range(league["banks"]):
        best, total = -np.inf, 0.0
        for g in range(FILTERS):
            records[bank, g] += (
                log(league["likelihoods"][bank, g]) - records[bank, g] * _REWEIGH_MATCHES / MEMORY_MATCHES
            )
            league["likelihoods"][bank, g], best = 1.0, max(best, records[bank, g])
        for g in range(FILTERS):
            weights[bank, g] = exp((records[bank, g] - best) / _TEMPERATURE)
            total += weights[bank, g]
        for g in range(FILTERS):
            weights[bank, g] /= total


@inline
def record_match(team: Row, league: Row, index: int, time: int) -> None:
    """Updates a competitor's summary and running means after match `index`."""
    summarise(team, league)
    if team["played"]:
        gap = index - team["last"]
        league["gap"] += (min(gap, 4 * max(league["gap"], 5.0)) - league["gap"]) / min(league["seen"], 200.0)
        team["gap"] += (gap - team["gap"]) / min(team["played"], 10)
    for bank in range(BANKS):
        lead = team["levels"][bank] - team["anchors"][bank]
        team["anchors"][bank] += lead / min(team["played"] / 4 + 1, _ANCHOR_MATCHES)
    team["played"], team["activity"] = team["played"] + 1, team["activity"] + 1
    team["last"], team["time"], team["breaks"] = index, time, league["breaks"]
