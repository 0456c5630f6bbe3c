"""What every detector must do, on streams that are longer than the event buffer.

The cases come from the registry of signals, so a new one gets them all.
"""

import logging
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftwatch.core.results import Finding, Position
from shiftwatch.core.signals.detector_set import MODEL_SPECS, detector_specs
from shiftwatch.core.signals.model.detector import LatestChange
from shiftwatch.core.signals.registry import SIGNAL_NAMES, signal_of, signals
from shiftwatch.core.stream.moment import Moment
from tests.support.commands import of_type
from tests.support.monitor import shard, texts
from tests.support.streams import (
    SIZES,
    STARTERS,
    edge_batch,
    eventful,
    feed,
    plant_ring,
    published,
    restarted,
    steady_edges,
)

PASSING = [name for name, signal in signals().items() if signal.alerts_end]
every_model = pytest.mark.parametrize("model", MODEL_SPECS)
every_signal = pytest.mark.parametrize("signal", SIGNAL_NAMES)
every_signal_and_its_models = pytest.mark.parametrize(
    ("signal", "model"),
    sorted(
        {(signal.name, model) for signal in signals().values() for spec in signal.detectors for model in spec.models}
    ),
)
every_detector = pytest.mark.parametrize(
    ("model", "detector"), [(model, spec.name) for spec in detector_specs() for model in spec.models]
)
few = settings(max_examples=max(settings().max_examples // 15, 4))
fewer = settings(max_examples=few.max_examples // 2)

SEEDS, TIMED = st.integers(0, 2**32), st.sampled_from([True, True, False])
FORGETTING = st.sampled_from([None, None, "2d", "1y"])


def places(model, seed, count):
    """Some anywhere in the stream, and one just after another."""
    cuts = np.random.default_rng([seed, 1]).integers(1, SIZES[model] - 1, count).tolist()
    return sorted([*cuts, cuts[0] + 1])


def raised_by(alert):
    return signal_of(alert["signals"]).name


def without(signal):
    return [other for other in SIGNAL_NAMES if other != signal]


def raised(records, wanted=lambda alert: True):
    return [(a["detected_index"], a["index"], a["summary"]) for a in of_type(records, "changepoint") if wanted(a)]


def unended(records):
    """The alerts that have had no end. It checks on the way that the records make sense."""
    assert len({record["id"] for record in records}) == len(records)
    alerts, ended = {}, set()
    for record in records:
        if record["type"] == "changepoint":
            alerts[record["id"]] = record
            assert record["index"] <= record["detected_index"]
        elif record["type"] == "revision":
            assert record["revises"] in alerts.keys() - ended
            ended |= {record["revises"]} if record["ended"] or record["withdrawn"] else set()
    return [alert for name, alert in alerts.items() if name not in ended]


def still_open(records):
    """The alerts that are to have an end and have had none."""
    return [alert for alert in unended(records) if raised_by(alert) in PASSING]


def open_incidents(records):
    closed = {record["incident"] for record in records if record.get("closes_incident")}
    return {alert["incident"] for alert in of_type(records, "changepoint")} - closed


@cache
def undisturbed_alerts(model, seed, timed=True):
    return of_type(published(feed(shard(model=model), eventful(model, seed, timed))), "changepoint")


@pytest.mark.slow
@every_model
@few
@given(SEEDS, TIMED, FORGETTING)
def test_batches_and_restarts_change_no_record(model, seed, timed, forget_after):
    events, options = eventful(model, seed, timed), {"model": model, "forget_after": forget_after}
    whole = feed(shard(**options), events)
    assert texts(feed(shard(**options), events, places(model, seed, 12))) == texts(whole)
    checkpoints, start = [], 0
    for turn, end in enumerate([*places(model, seed, 3), len(events)]):
        (state := shard(**options)).restore(checkpoints)
        assert not state.fresh
        feed(state, events[start:end])
        checkpoints, start = [*checkpoints, state.journal_entry()] if (seed + turn) % 2 else [state.snapshot()()], end
    assert published(state) == (records := published(whole))
    assert open_incidents(records) == {alert["incident"] for alert in unended(records)}


@pytest.mark.slow
@every_signal_and_its_models
@fewer
@given(SEEDS, TIMED)
@pytest.mark.long
def test_a_signal_that_is_turned_off_ends_its_alerts_and_can_join_again(model, signal, seed, timed):
    events, (off, _, on) = eventful(model, seed, timed), places(model, seed, 2)
    always = undisturbed_alerts(model, seed, timed)
    runs = []
    for cuts in ((), range(0, len(events), 30_011)):
        state = restarted(feed(shard(model=model), events[:off]), model=model, signals=without(signal))
        assert signal not in map(raised_by, still_open(records := published(state)))
        assert open_incidents(records) == {alert["incident"] for alert in unended(records)}
        state = restarted(feed(state, events[off:on], cuts), model=model)
        runs.append(records := published(feed(state, events[on:], cuts)))
        assert not raised(records, lambda a: raised_by(a) == signal and off < a["detected_index"] <= on)
        assert open_incidents(records) == {alert["incident"] for alert in unended(records)}
    assert runs[0] == runs[1]
    for other in set(PASSING) - {signal}:
        assert raised(records, lambda a: raised_by(a) == other) == raised(always, lambda a: raised_by(a) == other)  # noqa: B023


def planted(signal):
    """A stream with something for the signal to find after edge 290,000, and the same long before."""
    sources, targets, gaps = steady_edges(330_000)
    for start in (110_000, 290_000):
        if signal == "volume":
            gaps[start : start + 20_000] /= 10
        elif signal == "group":
            plant_ring(sources[start : start + 20_000], targets[start : start + 20_000], start)
        else:
            targets[start : start + 20_000 : 10 if start < 200_000 else 3] = start
    return edge_batch(sources, targets, gaps).events


@pytest.mark.slow
@every_signal
def test_a_signal_that_joins_late_finds_what_comes_next_and_nothing_older(signal):
    events = planted(signal)
    state = restarted(feed(shard(signals=without(signal)), events[:205_000]), signals=signal)
    own = raised(published(feed(state, events[205_000:])), lambda alert: raised_by(alert) == signal)
    always = raised(published(feed(shard(signals=signal), events)), lambda alert: alert["detected_index"] > 205_000)
    assert 289_700 < own[0][1] == always[0][1] < own[0][0] < 310_000


@pytest.mark.parametrize("signal", PASSING)
def test_an_alert_whose_signal_is_turned_off_says_so_and_closes_its_incident(signal):
    state = feed(shard(signals=signal), planted(signal)[:295_000])
    (alert,) = still_open(published(state))
    ending = published(state := restarted(state, signals="model"))[-1]
    assert (ending["revises"], ending["ended"], ending["closes_incident"]) == (alert["id"], True, True)
    assert f"The {signal} alert" in ending["summary"]
    assert "turned off" in ending["summary"]
    assert not restarted(state, signals="model").fresh


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("pause", [12_000, 20_400, 21_500])
def test_a_silence_is_placed_and_sized_even_if_the_account_has_left_the_buffer(pause, timed):
    sources, targets, gaps = steady_edges(900_000)
    sends = np.random.default_rng(1).random(900_000) < 0.45
    sends[100_000 : 100_000 + pause] = sends[700_000:] = False
    sources[sends] = 7
    events = edge_batch(sources, targets, gaps, timed).events
    (alert,) = [
        a
        for a in of_type(published(feed(shard(), events)), "changepoint")
        if a["index"] > 650_000 and a["signals"] == ["account"]
    ]
    assert alert["summary"].startswith("7 has gone silent")
    assert alert["index"] == np.flatnonzero(sends)[-1] + 1
    assert alert["drivers"][0]["before"] == pytest.approx(0.45, abs=0.1)
    if timed:
        stopped = np.datetime64(events["time"][alert["index"]].as_py(), "us")
        assert abs(np.datetime64(alert["time"][:-1]) - stopped) < np.timedelta64(30, "s")


@contextmanager
def broken(state, detector, method):
    """Every detector of that one's class fails in this method, if it has the same role."""
    victim = state.streams["default"].detectors._running()[detector]
    sound = getattr(type(victim), method)

    def failing(self, *arguments):
        if getattr(self, "role", None) == getattr(victim, "role", None):
            raise ZeroDivisionError("planted")
        return sound(self, *arguments)

    with patch.object(type(victim), method, failing):
        yield


@pytest.mark.slow
@pytest.mark.planted_bug
@every_detector
@pytest.mark.parametrize("method", ["watch", "annotate_segment", "save", "load"])
def test_a_bug_costs_one_detector_until_a_restart_without_it(model, detector, method, caplog):
    events, options = eventful(model, 5), {"model": model}
    early, late = SIZES[model] * 2 // 5, SIZES[model] * 7 // 10
    later, rows_each = late + SIZES[model] // 20, STARTERS if model == "plackett-luce" else 1
    always, state = undisturbed_alerts(model, 5), feed(shard(**options), events[:early])
    with broken(state, detector, method):
        state = feed(restarted(state, **options), events[early:late])
        assert state.streams["default"].open_segment()["end"] == late // rows_each
        checkpoints = [state.snapshot()()]
        assert state.router.failures == [
            {"stream": "default", "detector": detector, "error": "ZeroDivisionError: planted"}
        ]
        state.saved()
        checkpoints.append(feed(state, events[late:later]).journal_entry())
        (again := shard(**options)).restore(checkpoints)
    assert any(f"detector {detector} of the stream default" in r.message and r.exc_info for r in caplog.records)
    assert {record.levelno for record in caplog.records} == {logging.ERROR}
    caplog.clear()
    feed(again := restarted(again, **options), events[later:]).finish()
    assert (again.router.failures, caplog.records) == ([], [])
    records = published(again)
    assert (records[-1]["end"], bool(records[-1]["estimates"])) == (len(events) // rows_each, True)
    assert open_incidents(records) == {alert["incident"] for alert in unended(records)}
    followed = again.streams["default"].detectors.open_keys()
    assert all(
        claim.key in followed for claim in again.streams["default"].record_builder.alert_log.alerts if claim.awaits_end
    )
    spared = [name for name in PASSING if all(spec.name != detector for spec in signals()[name].detectors)]
    assert raised(records, lambda a: raised_by(a) in spared) == raised(always, lambda a: raised_by(a) in spared)


@pytest.mark.planted_bug
def test_a_bug_in_wording_stops_that_detector_in_that_stream_and_ends_its_alert():
    events, sound = planted("account")[100_000:160_000], signals()["account"].summary
    other = edge_batch(*steady_edges(50_000), stream=["other"] * 50_000).events

    def failing(alert, names):
        return 1 / 0 if alert.verdict != "new" else sound(alert, names)

    with patch.dict(vars(signals()["account"]), summary=failing):
        records = published(state := feed(feed(shard(), events), other))
    assert [(failure["stream"], failure["detector"]) for failure in state.router.failures] == [("default", "targets")]
    assert not still_open(records)
    assert any("its detector failed" in record["summary"] for record in of_type(records, "revision"))
    assert [record for record in records if record["stream"] == "other"] == published(feed(shard(), other))


def test_a_bug_is_an_error_in_every_other_test():
    state = feed(shard(), (events := eventful("directed", 5))[:5000])
    with broken(state, "volume", "watch"), pytest.raises(ZeroDivisionError):
        feed(state, events[5000:6000])


@pytest.mark.parametrize(("raised_before", "placed_before"), [(110_000, 90_000), (110_000, 120_000), (90_000, 80_000)])
def test_detectors_join_wherever_the_last_model_alert_lies_against_the_buffer(raised_before, placed_before):
    """A review can place a change after the event at which it was raised."""
    state = feed(shard(signals="model"), planted("model")[:320_000])
    finding = Finding(Position(*[320_000 - placed_before] * 3), 50.0, ("delta_in",), ())
    state.streams["default"].detectors.model_detector.latest = LatestChange(
        finding, 320_000 - raised_before, Moment(0, 0), None
    )
    assert restarted(state).streams["default"].detectors.others.keys() == {
        "targets",
        "sources",
        "volume",
        "silence",
        "group",
        "mechanism",
        "timeline",
    }
