"""False alarms, delay and the quality of alerts, on simulated streams: `make calibrate`."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log
from unittest.mock import patch

import numpy as np
from changepoint_online import Focus, Gaussian

from benchmarks import pools, rarity
from benchmarks.online import Events, alerts, watch
from benchmarks.seasons import League, seasons
from benchmarks.tables import table, trials
from benchmarks.traffic import rhythmic_times
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, TreePhase, simulate_directed, simulate_tree
from shiftwatch.core.models.bradley_terry.history import MatchHistory
from shiftwatch.core.models.bradley_terry.simulate import MatchPhase, even_strengths, reverse, simulate_matches
from shiftwatch.core.native.arrays import Floats
from shiftwatch.core.signals.model.edge_scan import EdgeScan
from shiftwatch.core.span import Span
from shiftwatch.core.units import DAY_SECONDS, YEAR_SECONDS

Phase = TreePhase | DirectedPhase | MatchPhase
EDGES, MATCHES = 10_000_000, 100_000
AGES = (10_000, 50_000, 200_000, 1_000_000)


def simulate(phases: list[Phase], seed: int) -> Events:
    simulator = {TreePhase: simulate_tree, DirectedPhase: simulate_directed, MatchPhase: simulate_matches}
    return simulator[type(phases[0])](phases, seed)


def run(phases: list[Phase], seed: int, budget: int | None = None) -> list:
    return watch(simulate(phases, seed), isinstance(phases[0], DirectedPhase), budget)


def league(events: int, teams: int, **options: object) -> MatchPhase:
    return MatchPhase(events, even_strengths(teams), **options)


def uneven(events: int) -> MatchPhase:
    activity = np.random.default_rng(0).permutation(np.geomspace(1, 30, 40))
    return league(events, 40, home_advantage=0.3, draw=0.25, activity=activity)


def false_alarms(phase: Phase, budget: int, seed: int) -> int:
    return len(alerts(run([phase], seed, budget)))


def wobbling_alarms(events: int, budget: int, seed: int) -> list[int]:
    """When each was raised."""
    deltas = np.random.default_rng([seed, 1]).uniform(-0.3, 0.5, events // 500)
    return [alert.now.index for alert in alerts(run([TreePhase(500, delta) for delta in deltas], seed, budget))]


def quiet_rows(expected: int) -> Iterator[list[object]]:
    """Each cell watches `expected` budgets' worth of events, in streams of the stated length."""

    def cell(trial: Callable[[int], int], budget: int, length: int) -> str:
        runs = max(expected * budget * (4 if budget <= MATCHES else 1) // length, 2)
        count = sum(trials(f"budget {budget:,}", trial, runs))
        return f"{count * budget / (runs * length):.2f} ({count})"

    edges = [(10_000, 5000), (10_000, 200_000), (1_000_000, 100_000), (EDGES, 2_000_000)]
    matches = [(10_000, 5000), (10_000, 50_000), (MATCHES, 5000), (MATCHES, 200_000)]
    streams = {f"tree, δ = {delta}": partial(TreePhase, delta=delta) for delta in (-0.5, 0, 5)}
    streams["directed, δ = 2 and 1"] = DirectedPhase
    streams["directed, five scenarios"] = partial(DirectedPhase, alpha=0.5, beta=0.3, xi=0.05, rho=0.02, delta_in=0.1)
    streams |= {f"{teams} teams": partial(league, teams=teams) for teams in (4, 20, 500)}
    streams["40 teams, uneven, draws"] = uneven
    for name, phase in streams.items():
        plan = matches if isinstance(phase(1), MatchPhase) else edges
        yield [name, *(cell(partial(false_alarms, phase(n), budget), budget, n) for budget, n in plan)]


def season_alarms(league: League, years: int, budget: Span, scored: bool, seed: int) -> int:
    played = seasons(league, years, seed)
    return len(
        alerts(watch(played.matches, False, budget, seconds=played.seconds, margins=played.margins if scored else None))
    )


def season_rows(expected: int) -> Iterator[list[object]]:
    leagues = {
        "20 teams, 38 rounds, draws": (League(), True),
        "The same, results alone": (League(), False),
        "The same, drifting by a quarter of the spread a season": (League(drift=0.25), True),
        "30 teams, 82 rounds, high scores": (League(30, 82, 4.5, 12, 3), True),
        "32 teams, 16 rounds, high scores": (League(32, 16, 5, 13, 2.5), True),
    }
    for name, (league, scored) in leagues.items():
        cells = []
        for budget, years in (
            (Span(), 1),
            (Span(seconds=10 * YEAR_SECONDS), 10),
            (Span(5000), 10_000 / league.teams / league.rounds),
        ):
            runs = max(round(4 * expected * years / 40), 2)
            count = sum(trials(name, partial(season_alarms, league, 40, budget, scored), runs))
            cells.append(f"{count * years / (40 * runs):.2f} ({count})")
        yield [name, *cells]


def rhythm_alarms(per_hour: int, days: int, budget: Span, seed: int) -> int:
    seconds = rhythmic_times(days, per_hour, seed)
    return len(alerts(watch(simulate([DirectedPhase(len(seconds))], seed), True, budget, seconds=seconds)))


def rhythm_rows(expected: int) -> Iterator[list[object]]:
    """Edges with times, so that volume is watched too."""
    for per_hour, days, every in ((30, 700, 30), (1000, 28, 1), (1000, 28, 30), (20_000, 7, 7)):
        runs = max(expected * every // days, 2)
        count = sum(
            trials(
                f"{per_hour} an hour", partial(rhythm_alarms, per_hour, days, Span(seconds=every * DAY_SECONDS)), runs
            )
        )
        yield [f"{per_hour:,}", days, f"{every}d", f"{count * every / (runs * days):.2f} ({count})"]


def wobbling_rows(runs: int) -> Iterator[list[object]]:
    """Most of these alarms come while the noise is still unknown, so each age is shown."""
    for budget, streams in ((10_000, runs // 5), (100_000, runs // 2), (1_000_000, runs), (EDGES, 2 * runs)):
        raised = np.concatenate(trials(f"budget {budget:,}", partial(wobbling_alarms, AGES[-1], budget), streams))
        counts = [(int((raised <= age).sum()), age) for age in AGES]
        yield [f"{budget:,}", *(f"{count * budget / (streams * age):.2f} ({count})" for count, age in counts)]


@dataclass(frozen=True)
class Scenario:
    name: str
    before: Phase
    after: Phase
    driver: int | None = None


def scenarios() -> list[Scenario]:
    tree, directed, teams = TreePhase(60_000), DirectedPhase(60_000), league(2000, 20)
    later, stronger = replace(directed, events=100_000), even_strengths(20) + 2.0 * (np.arange(20) == 7)
    return [
        Scenario("tree, δ 0 to 0.5", tree, TreePhase(200_000, 0.5)),
        Scenario("tree, δ 0 to 0.2", tree, TreePhase(200_000, 0.2)),
        Scenario("directed, δ_in 2 to 1", directed, replace(later, delta_in=1)),
        Scenario("directed, δ_out 1 to 2", directed, replace(later, delta_out=2)),
        Scenario("directed, α 0.3 to 0.38", directed, replace(later, alpha=0.38, beta=0.42)),
        Scenario("20 teams, reversed", teams, MatchPhase(4000, reverse(teams.strengths))),
        Scenario("20 teams, one gains 2.0", teams, MatchPhase(4000, stronger), driver=7),
    ]


def _parameters(phase: Phase) -> Floats:
    if isinstance(phase, MatchPhase):
        return np.append(phase.strengths, [0, -30])
    if isinstance(phase, TreePhase):
        return np.array([1, 1, 1, 1, 1, phase.delta + 1])
    return np.array([phase.alpha, phase.beta, 1 - phase.alpha - phase.beta, 1, 1, phase.delta_in, phase.delta_out])


def _history(scenario: Scenario, events: Events) -> EdgeHistory | MatchHistory:
    if isinstance(scenario.before, MatchPhase):
        return MatchHistory(events)
    return EdgeHistory(Network(isinstance(scenario.before, DirectedPhase)).add(*events)[1])


def cusum(scenario: Scenario, events: Events) -> Floats:
    """Page's statistic after each event, knowing both parameter sets."""
    history = _history(scenario, events)
    old, new = (history.log_likelihoods(_parameters(p), 0, history.events) for p in (scenario.before, scenario.after))
    walk = np.cumsum(new - old)
    return walk - np.minimum.accumulate(np.minimum(walk, 0))


def focus(scenario: Scenario, events: Events) -> Floats:
    """FOCuS on block means of one yes-or-no feature, chosen knowing which signal will change."""
    history, before, after = _history(scenario, events), scenario.before, scenario.after
    if isinstance(before, MatchPhase):
        feature, block = (events.first > events.second) == (events.outcomes > 0), 5
    elif isinstance(before, DirectedPhase) and before.alpha != after.alpha:
        feature, block = history.choices.scenarios == 0, 100
    else:
        side = int(isinstance(before, DirectedPhase) and before.delta_out != after.delta_out)
        feature, block = history.choices.degrees[:, side] == 0, 100
    means = feature.reshape(-1, block).mean(axis=1)
    detector, statistics = Focus(Gaussian()), []
    for value in means / means[: before.events // block].std():
        detector.update(value)
        statistics.append(detector.statistic())
    return np.repeat(statistics, block)


Baseline = Callable[[Scenario, Events], Floats]


def _quiet_maximum(baseline: Baseline, scenario: Scenario, seed: int) -> float:
    quiet = [scenario.before, replace(scenario.before, events=scenario.after.events)]
    return float(baseline(scenario, simulate(quiet, seed))[scenario.before.events :].max())


def _baseline_delay(baseline: Baseline, scenario: Scenario, threshold: float, seed: int) -> int:
    statistics = baseline(scenario, simulate([scenario.before, scenario.after], seed))[scenario.before.events :]
    return int(np.append(statistics > threshold, True).argmax()) + 1


def baseline_delay(baseline: Baseline, scenario: Scenario, runs: int) -> float:
    """At the default budget. Half of the quiet runs cross their median, and the tail beyond falls as exp(-h)."""
    budget = MATCHES if isinstance(scenario.before, MatchPhase) else EDGES
    maxima = trials("threshold", partial(_quiet_maximum, baseline, scenario), runs, first_seed=10**6)
    threshold = float(np.median(maxima)) + log(log(2) * budget / scenario.after.events)
    return float(np.mean(trials("delay", partial(_baseline_delay, baseline, scenario, threshold), runs)))


def outcome(scenario: Scenario, seed: int) -> tuple[float, ...]:
    """The delay, and whether the interval covers, one changepoint stands, and the planted team leads."""
    said, truth = run([scenario.before, scenario.after], seed), scenario.before.events
    raised = [alert for alert in alerts(said) if alert.now.index > truth]
    if not raised:
        return scenario.after.events, np.nan, 0, np.nan
    position, drivers = raised[0].finding.position, raised[0].finding.drivers
    covers, leads = position.low <= truth <= position.high, bool(drivers) and drivers[0].node == scenario.driver
    return raised[0].now.index - truth, covers, len(alerts(said)) == 1, leads


def delay_rows(runs: int) -> Iterator[list[object]]:
    for scenario in scenarios():
        delay, covers, single, leads = np.nanmean(trials(scenario.name, partial(outcome, scenario), runs), axis=0)
        best, peer = (baseline_delay(baseline, scenario, runs) for baseline in (cusum, focus))
        delays = [f"{delay:,.0f}", f"{best:,.0f}", f"{delay / best:.2f}", f"{peer:,.0f}"]
        yield [scenario.name, *delays, f"{covers:.0%}", f"{single:.0%}", f"{leads:.0%}" if scenario.driver else ""]


def planted_account_leads(role: str, seed: int) -> bool:
    phases = [DirectedPhase(60_000), DirectedPhase(10_000, **{f"{role}_share": 0.1})]
    sources, targets = simulate(phases, seed)
    planted = np.bincount((sources if role == "source" else targets)[60_000:]).argmax()
    raised = [alert for alert in alerts(watch((sources, targets), True)) if alert.now.index > 60_000]
    return bool(raised) and [driver.node for driver in raised[0].finding.drivers[:1]] == [planted]


def second_change_found(seed: int) -> bool:
    said = run([TreePhase(60_000), TreePhase(5000, 1.0), TreePhase(20_000, 3.0)], seed)
    return all(any(abs(a.finding.position.index - at) < 1500 for a in alerts(said)) for at in (60_000, 65_000))


def spike_alerts_once(seed: int) -> bool:
    return len(alerts(run([TreePhase(60_000), TreePhase(600, 5.0), TreePhase(20_000)], seed))) <= 1


def found_with_and_without_search(phases: list[Phase], seed: int) -> list[bool]:
    def found() -> bool:
        return any(alert.now.index > phases[0].events for alert in alerts(run(phases, seed)))

    with patch.object(EdgeScan, "periodic_search", return_value=None):
        alone = found()
    return [alone, found()]


def search_rows(runs: int) -> Iterator[list[object]]:
    """Changes that the scan is apt to miss."""
    teams = league(4000, 20)
    changes: dict[str, list[Phase]] = {
        "tree, δ 0 to 0.12": [TreePhase(60_000), TreePhase(140_000, 0.12)],
        "tree, δ 0 to 0.4 after only 4,000 edges": [TreePhase(4000), TreePhase(60_000, 0.4)],
        "directed, δ_in 2 to 1.2 after only 2,500": [DirectedPhase(2500), DirectedPhase(60_000, delta_in=1.2)],
        "20 teams, gaps grow by half": [teams, MatchPhase(8000, 1.5 * teams.strengths)],
    }
    for name, phases in changes.items():
        yield [
            name,
            *(
                f"{share:.0%}"
                for share in np.mean(trials(name, partial(found_with_and_without_search, phases), runs), axis=0)
            ),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", choices=["quiet", "delay", "rarity", "leagues"])
    arguments = parser.parse_args()
    runs, expected = (40, 5) if arguments.quick else (200, 40)
    if arguments.only in (None, "delay"):
        header = ["Change", "Delay", "All-knowing CUSUM", "Ratio", "FOCuS", "Covered", "One alert", "First driver"]
        table(f"Mean delay in events, over {runs} runs", header, delay_rows(runs))
        checks = {
            "An account that draws a tenth of the edges is the first driver": partial(planted_account_leads, "target"),
            "An account that sends a tenth of the edges is the first driver": partial(planted_account_leads, "source"),
            "Two changes 5,000 edges apart are both found": second_change_found,
            "A spike of 600 edges raises one alert at most": spike_alerts_once,
        }
        rows = ([name, f"{np.mean(trials(name, check, runs)):.0%}"] for name, check in checks.items())
        table("Other behaviour", ["Check", "Runs"], rows)
        table("What the periodic search adds", ["Change", "Found by the scan", "With the search"], search_rows(runs))
    if arguments.only in (None, "rarity"):
        table("Alerts rarer than R, per R", rarity.HEADER, rarity.table_rows(200 if arguments.quick else 600))
    if arguments.only in (None, "quiet"):
        header = ["Stream", "Low budget, young", "Low budget, old", "High budget, young", "Default budget, old"]
        table("False alarms per budget (and their count)", header, quiet_rows(expected))
        header = ["Edges an hour", "Days", "Budget", "False alarms per budget"]
        table("Edges with a daily and weekly rhythm", header, rhythm_rows(expected))
        header = ["Budget", *(f"First {age:,} edges" for age in AGES)]
        table("The same for a tree whose δ is redrawn every 500 edges", header, wobbling_rows(runs))
    if arguments.only in (None, "leagues"):
        header = ["League", "The default", "10y", "5,000 matches"]
        table("False alarms per budget in 40 seasons", header, season_rows(expected))
        table("The same for open pools, line-ups and races", pools.HEADER, pools.table_rows(expected))


if __name__ == "__main__":
    main()
