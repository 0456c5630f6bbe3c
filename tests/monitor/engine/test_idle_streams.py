"""Idle streams are packed and skip ticks, which changes no record."""

import numpy as np
import pytest

from benchmarks.traffic import MONDAY, population
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import DAY_SECONDS, SECOND
from shiftwatch.monitor.engine import active_streams
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.state.checkpoint import Checkpoint
from tests.monitor.engine.test_ticks import HOUR, batches, eventful_feed, steady
from tests.support.commands import of_type
from tests.support.monitor import shard, table_batch
from tests.support.streams import published


def pack_everything(monkeypatch):
    monkeypatch.setattr(active_streams, "MIN_UNPACKED", 1)
    monkeypatch.setattr(active_streams, "MIN_IDLE_EVENTS", 0)
    monkeypatch.setattr(active_streams, "_MIN_IDLE_GAPS", 0)


def run(feed, **settings):
    state = shard(**settings)
    for batch in feed:
        state.apply(batch, dead_letters=False)
    state.finish()
    return state


def comings_and_goings():
    """Streams that stop, surge as they stop, are slow, come back, and outlast a silence of the whole source."""
    streams = {
        "steady": np.r_[steady(0, 5 * HOUR, 0.5), steady(5.5 * HOUR, 6 * HOUR, 0.5)],
        "stops": steady(0, 2 * HOUR, 1, seed=1),
        "surges": np.r_[steady(0, 3 * HOUR, 0.5, seed=2), steady(3 * HOUR - 300, 3 * HOUR, 8)],
        "slow": steady(0, 3 * HOUR, 0.02, seed=3),
        "returns": np.r_[steady(0, 1.5 * HOUR, 1, seed=4), steady(4 * HOUR, 5 * HOUR, 1, seed=4)],
        "brief": steady(HOUR, 1.2 * HOUR, 1, seed=5),
    }
    return batches(streams, HOUR, 6 * HOUR, every=30)


@pytest.mark.slow
@pytest.mark.parametrize("feed", [eventful_feed, comings_and_goings])
@pytest.mark.parametrize("forget_after", [None, "1h"])
@pytest.mark.long
def test_packing_changes_no_record(monkeypatch, feed, forget_after):
    unpacked = run(feed(), forget_after=forget_after)
    pack_everything(monkeypatch)
    packed = run(feed(), forget_after=forget_after)
    assert published(packed) == published(unpacked)
    assert len(packed.streams) == 1


@pytest.mark.slow
@pytest.mark.parametrize("feed", [eventful_feed, comings_and_goings])
def test_skipping_ticks_changes_no_record(monkeypatch, feed):
    skipping = run(feed())
    schedule = Stream.tick_schedule.fget
    monkeypatch.setattr(Stream, "tick_schedule", property(lambda own: schedule(own)._replace(due=-np.inf)))
    eager = run(feed())
    assert published(skipping) == published(eager)
    assert len(of_type(published(eager), "changepoint")) >= 3
    assert skipping.router.stream_visits < eager.router.stream_visits


def test_a_stream_is_not_idle_after_the_batch_that_fed_it():
    sources, targets = population(40_000, 300, seed=0)
    state = shard()
    state.apply(table_batch(source=sources, target=targets, stream=np.arange(40_000) % 40), dead_letters=False)
    assert len(state.streams) == 40


def finished(count, first=0, ago=0):
    """A post of 400 edges for each stream, and a tick after it."""
    sources, targets = population(400, 300, seed=0)
    for k in range(first, first + count):
        now = MONDAY + 5 * k
        times = now - ago + np.arange(400) / 100
        events = table_batch(source=sources, target=targets, time=times, stream=[f"tag {k}"] * 400).events
        yield Batch(events, tick=Tick((now + 5) * SECOND, now * SECOND))


@pytest.mark.slow
@pytest.mark.parametrize("ago", [0, DAY_SECONDS])
def test_finished_streams_take_little_memory_and_no_part_in_ticks(ago):
    state = shard()
    for batch in finished(300, ago=ago):
        state.apply(batch, dead_letters=False)
    visits = state.router.stream_visits
    for now in range(MONDAY + 1505, MONDAY + 1550, 5):
        state.apply(Batch(tick=Tick(now * SECOND, (now - 5) * SECOND)), dead_letters=False)
    assert state.router.stream_visits == visits
    assert len(state.router.active.awaiting_tick((MONDAY + 1550) * SECOND)) == len(state.streams) == 32
    assert state.router.active.packed_size < 300 * 15_000
    assert state.router.stream("tag 0").open_segment()["end"] == 400


@pytest.mark.slow
@pytest.mark.long
def test_a_restart_replays_little_and_the_journal_has_each_idle_stream_once():
    state = shard()
    journal = []
    for batch in finished(1100):
        state.apply(batch, dead_letters=False)
        journal.append(state.journal_entry())
        state.saved()
    partial = [Checkpoint.unpacked(data).streams for data in journal if Checkpoint.is_snapshot(data)]
    written = [name for streams in partial for name in streams["active"]["packed"]["names"]]
    assert len(written) == len(set(written)) > 800
    restored = shard()
    restored.restore(journal)
    assert restored.router.stream_visits < 1000
    assert not restored.dirty
    for own in (state, restored):
        for batch in finished(3, first=5, ago=-9000):
            own.apply(batch, dead_letters=False)
        own.finish()
    assert [line.text for line in restored.fresh] == [line.text for line in state.fresh]


@pytest.mark.slow
def test_a_damaged_snapshot_is_not_needed_by_the_partial_ones_after_it():
    state = shard()
    journal = []
    for k, batch in enumerate(finished(800)):
        state.apply(batch, dead_letters=False)
        journal.append(state.journal_entry())
        state.saved()
        if k == 400:
            later = [state.snapshot()()]
    later += journal[401:]
    for checkpoints in (journal, later):
        restored = shard()
        restored.restore(checkpoints)
        assert [own.outline for own in restored.router.active.all.values()] == [
            own.outline for own in state.router.active.all.values()
        ]


def test_turning_a_signal_off_ends_the_alert_of_a_packed_stream(monkeypatch):
    pack_everything(monkeypatch)
    state = run(batches({"stops": steady(0, 2 * HOUR, 1), "rest": steady(0, 3 * HOUR, 1)}, 7000, 7500))
    (silent,) = of_type(published(state), "changepoint")
    assert "stops" not in state.streams
    restored = shard(signals="model")
    restored.restore([state.snapshot()()])
    assert of_type(published(restored), "revision")[0]["revises"] == silent["id"]
