"""What the dashboard and the report draw of a league."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict

import numpy as np

from shiftwatch.monitor.desk.desk import Desk
from shiftwatch.monitor.records.evidence import RESULTS
from shiftwatch.monitor.records.view import View

_PAGE_ROWS = 50
_REPORT_ROWS = 200
_MAX_FIXTURES = 12
_MAX_CHOICES = 100
"""The most competitions, and the most contexts, that a page offers."""
_MAX_FIELD = 30
"""The favourites of the last race, which a page's forecast starts with."""
_FORM_EVENTS = 5
"""A competitor's latest matches or races, for which the table shows its results and its change in rating."""
_REPORT_COMPETITIONS = 12
_REPORT_HISTORIES = 400
"""The competitors whose ratings a report can chart: those with alerts, today's best, and those who played most."""
_REPORT_POINTS = 120


def league_page(desk: Desk, competition: str = "", search: str = "", start: int = 0, rows: int = _PAGE_ROWS) -> View:
    """One page of the table, with the next fixtures, the outlook, the track record and the choices to offer."""
    ratings = desk.ratings(competition, search)
    fixtures = desk.fixtures(competition)
    forecaster = desk.forecaster
    page: View = {
        "table": _with_form(desk, ratings[start : start + rows], teams=False),
        "total": len(ratings),
        "teams": _with_form(desk, desk.ratings(teams=True)[:rows], teams=True),
        "fixtures": fixtures[:_MAX_FIXTURES],
        "fixture_count": len(fixtures),
        "accuracy": desk.accuracy(),
        "competitions": _competitions(desk),
        "contexts": [desk.names[own] for own in forecaster.contexts[:_MAX_CHOICES]],
        "field": [name for name, *_ in forecaster.race(())[:_MAX_FIELD]] if len(forecaster.field) > 1 else [],
        "of_people": not (desk.is_of_races or forecaster.outlook.constants.home),
    }
    with suppress(ValueError):
        page["outlook"] = desk.outlook(competition) if len(fixtures) else []
    return page


def table_page(desk: Desk, rows: int) -> Sequence[View]:
    """The top of today's table, with form."""
    return _with_form(desk, desk.ratings()[:rows], teams=False)


def for_report(desk: Desk, subjects: Iterable[str]) -> View:
    """All that a report needs, since it has no server to ask. `subjects` are those whom its alerts are about."""
    competitions = ["", *_competitions(desk)[:_REPORT_COMPETITIONS]]
    pages = [league_page(desk, own, rows=_REPORT_ROWS) for own in competitions]
    for page, own in zip(pages, competitions, strict=True):
        page |= {"competition": own, "competitions": competitions[1:]}
    listed = list(dict.fromkeys(row["name"] for page in pages for row in page["table"]))
    busiest = desk.busiest[:_REPORT_HISTORIES].tolist()
    teams = (row["name"] for row in pages[0]["teams"])
    names = dict.fromkeys([*subjects, *listed[:_PAGE_ROWS], *teams, *map(desk.names.__getitem__, busiest)])
    found = ((name, desk.history(name, _REPORT_POINTS)) for name in list(names)[:_REPORT_HISTORIES])
    histories = [{"name": name, "history": history} for name, history in found if history is not None]
    return {"pages": pages, "histories": histories, "outlook": _prospects(desk, listed)}


def _competitions(desk: Desk) -> list[str]:
    """The competitions with the most fixtures and recent results, by name."""
    league = desk.league
    recent = league.appearances["competition"][-len(league.appearances) // 4 :].astype(np.int64)
    coming = np.array([league.competition_number(own.competition) for own in league.fixtures], np.int64)
    counts = np.bincount(np.append(recent, coming), minlength=len(league.competitions) + 1)[1:]
    return sorted(league.competitions[k] for k in np.argsort(-counts, kind="stable")[:_MAX_CHOICES] if counts[k])


def _with_form(desk: Desk, rows: Sequence[View], teams: bool) -> Sequence[View]:
    """Adds the latest results, or places, where 0 is for not finishing; and what they did to the rating."""
    everyone = desk.league.competitors
    ids = desk.forecaster.ids([row["name"] for row in rows])
    shown = {int(own["id"]): own for own in everyone[np.isin(everyone["id"], ids) & (everyone["is_team"] == teams)]}
    for row, own in zip(rows, ids, strict=True):
        latest = desk.appearances_of(shown[own])[-_FORM_EVENTS - 1 :]
        results = latest["result"][-_FORM_EVENTS:].tolist()
        row["form"] = results if desk.is_of_races else [RESULTS[result] for result in results]
        row["move"] = round(float(latest["rating"][-1] - latest["rating"][0]), 3) if len(latest) else 0.0
    return rows


def _prospects(desk: Desk, names: list[str]) -> View:
    """The numbers from which `forecast.js` forecasts among these competitors."""
    outlook = desk.forecaster.outlook
    contexts = desk.forecaster.contexts[:_MAX_CHOICES]
    ids = desk.forecaster.ids(names)
    offsets = {own: [0.0] * len(contexts) for own in ids}
    wanted = np.isin(outlook.offsets["competitor"], ids) & np.isin(outlook.offsets["context"], contexts)
    for own, context, level in outlook.offsets[wanted].tolist():
        offsets[own][contexts.index(context)] = round(level, 5)
    prospects = [
        {"name": name, "offsets": offsets[own]}
        | {field: round(float(outlook.prospects[field][own]), 5) for field in ("level", "extra", "ground", "variance")}
        for name, own in zip(names, ids, strict=True)
    ]
    return {"prospects": prospects, **asdict(outlook.constants)}
