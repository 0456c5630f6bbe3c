"""The summaries of changes in a league."""

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import counted, display_name, duration, percent
from shiftwatch.core.results import Driver, Finding, RaceRun, ResultCounts

_MEASURES = {"strengths": "the order of the teams", "home_advantage": "home advantage", "draw": "the share of draws"}
"""What each part of the model measures."""


def summary(alert: Alert, names: NameTable) -> str:
    driver = alert.finding.sole_driver
    subject = f"the results of {display_name(names, driver.node)}" if driver else _MEASURES[alert.finding.signals[0]]
    facts = alert.facts
    if alert.verdict == "withdrawn":
        return f"Later events did not bear out the change in {subject}."
    if facts:
        lasted = duration(facts.seconds) if facts.seconds else f"for {counted(facts.events, 'match')} of the league"
        return f"The change in {subject} was real, but it has not gone on. It lasted {lasted}."
    return f"{league_words(alert.finding, names)} {alert.consequence}".strip()


def league_words(finding: Finding, names: NameTable) -> str:
    """Describes each part of a change: the teams' strengths, home advantage or draws."""
    parts = (_teams(finding, names) if s == "strengths" else _league(s, finding.results) for s in finding.signals)
    return " ".join(parts)


def _teams(finding: Finding, names: NameTable) -> str:
    notable = [driver for driver in finding.drivers if driver.notable]
    draws = any(results.draws for results in finding.results)
    sentences = [_team(display_name(names, driver.node), driver, draws) for driver in notable or finding.drivers]
    return " ".join(sentences if len(notable) == 1 or finding.subject else ["The order changed.", *sentences])


def _team(name: str, driver: Driver, draws: bool) -> str:
    """Describes one team's run: its results against those expected, and its move in the ratings."""
    run = driver.run
    has_risen = driver.after > driver.before
    if not run:
        return f"{name} {'rose' if has_risen else 'fell'}."
    if isinstance(run, RaceRun):
        name = f"The team {name}" if run.is_team else name
        place = _ordinal(round(run.place)) + " on average" * (driver.events > 1)
        record = f"finished {place} in {counted(driver.events, 'race')}"
        if run.unfinished:
            record += f", leaving out {run.unfinished:,} that it did not finish"
        elif run.unfinished is None:
            record += ", with any retirement counted as last"
        usual = _ordinal(round(run.usual_place))
    else:
        drew = f", drew {run.drawn:,}" if draws or run.drawn else ""
        record = f"won {run.won:,}{drew} and lost {run.lost:,} of {counted(driver.events, 'match')}"
        by_wins = abs(run.won - run.expected_wins) + 1 >= abs(run.lost - run.expected_losses)
        usual = counted(run.expected_wins, "win") if by_wins else counted(run.expected_losses, "defeat")
    if run.place_after and not run.place_before:
        return f"{name} joined: {record}, and stands {_ordinal(run.place_after)} in the ratings."
    record += f", where about {usual} would have been usual."
    before = run.place_before
    after = run.place_after
    if before and after and (after == before or (after < before) != has_risen):
        # Its lead was large, or others have moved further.
        words = f"{name} had a {'strong' if has_risen else 'poor'} run: {record}"
        return f"{words} It is {_ordinal(after)} in the ratings{' even so' if after == 1 and not has_risen else ''}."
    words = f"{name} {'rose' if has_risen else 'fell'}: {record}"
    return f"{words} From {_ordinal(before)} to {_ordinal(after)} in the ratings." if before and after else words


def _ordinal(place: int) -> str:
    return f"{place:,}" + ("th" if place // 10 % 10 == 1 else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th"))


def _league(signal: str, results: tuple[ResultCounts, ...]) -> str:
    """Describes a change in draws or in home advantage, from the results before and after it."""
    if not results:
        return "The share of draws changed." if signal == "draw" else "Home advantage changed."
    before, after = results
    grew = after.share(signal) > before.share(signal)
    if signal == "draw":
        shares = f"{percent(after.share(signal))} of {counted(after.matches, 'match')}"
        verdict = "more common" if grew else "rarer"
        return f"Draws became {verdict}: {shares}, against {percent(before.share(signal))} before."
    won, lost = (percent(count / max(after.hosted, 1)) for count in (after.won, after.lost))
    were_won, were_lost = (percent(count / max(before.hosted, 1)) for count in (before.won, before.lost))
    return (
        f"Home advantage {'grew' if grew else 'faded'}: home sides won {won} and lost {lost} of "
        f"{counted(after.hosted, 'match')}, against {were_won} and {were_lost} before."
    )
