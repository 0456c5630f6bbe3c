"""The mixture of mechanisms, and the verdicts on the papers' models."""

import numpy as np
import pytest

import shiftwatch
from shiftwatch.core.models.attachment.diagnostics import degree_envelopes
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import Network
from shiftwatch.core.models.attachment.simulate import DirectedPhase, simulate_directed
from shiftwatch.core.models.mixture.components import COMPONENTS, MECHANISMS, Components
from shiftwatch.core.models.mixture.totals import Totals
from shiftwatch.core.models.mixture.weights import BLOCK


def chances_of(sources, targets):
    sources, targets = np.array(sources, np.int32), np.array(targets, np.int32)
    chances = np.zeros((len(sources), COMPONENTS), np.float32)
    components = Components()
    choices = Network(True).add(sources, targets)[1]
    components.add(sources, targets, choices, 0, chances, np.zeros(len(sources), np.int8))
    return chances, components


def values(shares):
    return {name: share["value"] for name, share in shares.items()}


def width(estimate):
    return estimate["high"] - estimate["low"]


def test_each_component_is_a_distribution_over_the_known_accounts():
    sources, targets = np.random.default_rng(0).integers(0, 12, (2, 300))
    last = np.array([chances_of([*sources, 3], [*targets, target])[0][-1] for target in range(12)])
    assert last.sum(axis=0) == pytest.approx([0, 1, 1, 1, 1, 1, 1, 1], abs=0.001)


def test_a_later_contact_is_likelier_than_an_earlier_one():
    assert chances_of([0, 0, 0], [1, 2, 1])[0][-1, -2:] == pytest.approx([1 / 3, 0])
    assert chances_of([1, 2, 0], [0, 0, 2])[0][-1, -2:] == pytest.approx([0, 2 / 3])


def test_where_targets_never_send_a_uniform_choice_is_among_the_targets():
    senders, hashtags = 10 + np.arange(500), np.arange(500) % 10
    assert chances_of(senders, hashtags)[0][-1, MECHANISMS.index("uniform")] == pytest.approx(1 / 10)


def test_contacts_are_bounded_and_an_active_account_keeps_its_own():
    sources, targets = 2 + np.arange(200_000).reshape(2, -1)
    sources[::1000], targets[::1000] = 0, 1
    chances, components = chances_of(sources, targets)
    assert components.slots.nbytes + components.rings.nbytes < 2e6
    assert (chances[1000::1000, -2] > 0.999).all()


def test_contacts_are_the_latest_32_however_often_slots_and_rings_are_reused():
    random = np.random.default_rng(0)
    # Each passer-by sends two edges, and so takes a ring.
    sources = 100 + np.arange(120_000) // 2
    sources[::20] = 0
    targets = random.integers(1, 50, 120_000)
    chances, components = chances_of(sources, targets)
    own = targets[::20]
    weights = 1 / np.arange(32, 0, -1)
    expected = (np.lib.stride_tricks.sliding_window_view(own[:-1], 32) == own[32:, None]) @ weights / weights.sum()
    assert chances[::20, -2][32:] == pytest.approx(expected, abs=1e-4)
    assert len(components.rings) < 25_000


def test_the_degree_bands_of_hashtags_give_no_edge_to_a_sender():
    senders = simulate_directed([DirectedPhase(20_000, alpha=0.3, beta=0.7)], seed=0)[0]
    hashtags = 20_000 + simulate_directed([DirectedPhase(20_000, alpha=0, beta=0.9)], seed=1)[1]
    fit = EdgeHistory(Network(True).add(senders, hashtags)[1]).fit(0, 20_000)
    for band in degree_envelopes(senders, hashtags, [(20_000, fit)]).values():
        assert band.observed[:4] == pytest.approx((band.low + band.high)[:4] / 2, rel=0.15)


def test_thinned_totals_are_few_and_still_give_the_shares_of_old_ranges():
    totals = Totals()
    edges = np.zeros((100_000, len(MECHANISMS)))
    edges[:30_000, 0] = edges[30_000:, 1] = BLOCK
    totals.write(0, edges)
    totals.thin()
    assert len(totals.blocks) < 1000
    assert totals.shares(20_000 * BLOCK, 60_000 * BLOCK)["new"].value == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("events", [1000, 12_000, 100_000])
@pytest.mark.parametrize(("model", "start"), [("directed", "delta_in=2"), ("tree", "delta=0")])
def test_the_papers_streams_fit_well_and_need_no_other_mechanism(model, start, events):
    result = shiftwatch.fit(shiftwatch.simulate(model, events, start=start), model=model)
    shares = values(result["mechanisms"])
    assert result["fit"]["verdict"] == "good"
    assert sum(shares.values()) == pytest.approx(1, abs=1e-5)
    assert shares["self"] + shares["trending"] + shares["repeat"] + shares["reply"] < 0.01


def test_the_intervals_allow_for_mechanisms_that_are_hard_to_tell_apart():
    # Four fifths of the targets are known, and half of those are chosen by degree.
    streams = (shiftwatch.simulate("directed", 3000, start="delta_in=2", seed=seed) for seed in range(20))
    shares = [shiftwatch.fit(stream)["mechanisms"]["degree"] for stream in streams]
    assert sum(share["low"] < 0.4 < share["high"] for share in shares) >= 17


def test_a_trend_that_begins_late_is_measured():
    edges = shiftwatch.simulate("directed", 40_000, start="delta_in=2")
    random = np.random.default_rng(0)
    for k in 20_000 + np.flatnonzero(random.random(20_000) < 0.3):
        edges["target"][k] = edges["target"][k - random.geometric(1 / 1000)]
    segments = shiftwatch.detect(edges)["segments"]
    assert segments[0]["mechanisms"]["trending"]["value"] < 0.01
    assert segments[-1]["mechanisms"]["trending"]["value"] == pytest.approx(0.3, abs=0.05)


def test_edges_that_repeat_others_do_not_narrow_the_intervals():
    result = shiftwatch.fit(shiftwatch.simulate("directed", 10_000, start="repeat_share=0.4,reply_share=0.35"))
    alpha = result["estimates"]["alpha"]
    independent = 2 * 1.96 * np.sqrt(alpha["value"] * (1 - alpha["value"]) / 10_000)
    assert width(alpha) > 1.8 * independent
    assert "the intervals allow for that" in result["fit"]["reason"]


def test_planted_replies_are_measured_and_make_the_fit_poor():
    result = shiftwatch.fit(shiftwatch.simulate("directed", 30_000, start="reply_share=0.4"))
    assert result["mechanisms"]["reply"]["value"] == pytest.approx(0.4, abs=0.1)
    assert result["fit"]["verdict"] == "poor"
    assert "reply" in result["fit"]["reason"]


def test_a_parameter_that_drifts_gets_a_wider_interval():
    steady = shiftwatch.fit(shiftwatch.simulate("directed", 40_000, start="delta_in=1"))
    drifting = shiftwatch.fit(shiftwatch.simulate("directed", 40_000, changes={20_000: "delta_in=0.5"}))
    assert drifting["fit"]["verdict"] == "poor"
    assert width(drifting["estimates"]["delta_in"]) > 3 * width(steady["estimates"]["delta_in"])


def test_detect_gives_each_segment_its_own_shares_and_the_worst_verdict():
    result = shiftwatch.detect(shiftwatch.simulate("directed", 40_000, changes={20_000: "reply_share=0.5"}), changes=1)
    first, last = result["segments"]
    assert first["mechanisms"]["reply"]["high"] < 0.02 < 0.3 < last["mechanisms"]["reply"]["low"]
    assert first["fit"]["verdict"] != last["fit"]["verdict"] == result["fit"]["verdict"] == "poor"
    assert "segment 2" in result["fit"]["reason"]


@pytest.mark.parametrize(("share", "words"), [("uniform", "to random accounts"), ("repeat", "to the sender's earlier")])
def test_detect_tells_a_planted_change_of_mechanism_once_and_by_name(share, words):
    edges = shiftwatch.simulate("directed", 50_000, start="reply_share=0.2", changes={30_000: f"{share}_share=0.2"})
    # With replies, delta_out drifts while the network is young.
    (change,) = [own for own in shiftwatch.detect(edges)["changepoints"] if own["index"] > 15_000]
    assert change["index"] == pytest.approx(30_000, abs=300)
    assert change["signals"][0] == "mechanism"
    assert change["summary"].startswith(f"More edges go {words}")


@pytest.mark.parametrize(("model", "events"), [("bradley-terry", 2000), ("plackett-luce", 300)])
def test_results_that_are_each_counted_five_times_get_no_narrower_intervals(model, events):
    once = shiftwatch.simulate(model, events, start="even")
    rows = len(next(iter(once.values())))
    order = np.repeat(np.arange(rows).reshape(events, -1), 5, axis=0).ravel()
    repeated = {name: column[order] for name, column in once.items()}
    if "event" in repeated:
        repeated["event"] = np.arange(len(order)) // (rows // events)
    results = [shiftwatch.fit(data, model=model) for data in (once, repeated)]
    widths = [np.mean([width(own) for own in result["estimates"]["strengths"].values()]) for result in results]
    assert results[0]["fit"]["verdict"] == "good" != results[1]["fit"]["verdict"]
    assert widths[1] == pytest.approx(widths[0], rel=0.2)
