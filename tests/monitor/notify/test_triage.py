"""Who is told of a warning: silences, answers, noise, routes and grouping."""

import json
from pathlib import Path

import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.route import routed
from shiftwatch.monitor.notify import actions
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.notify.sink_worker import QueueLimit
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.subjects import subject_of
from shiftwatch.monitor.runtime import incident_list
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings.options import MonitorSettings
from tests.monitor.notify.test_outbox import Recorder

SILENCE = dict.fromkeys(("stream", "kind", "name", "starts_at")) | {"ends_at": "2024-01-01T13:00:00Z", "comment": "x"}


def warning(name, stream="de-likes", about="ann", hour=12, events=100, **more):
    time = f"2024-01-01T{hour:02}:00:00Z"
    return {
        **{"id": name, "incident": name, "type": "changepoint", "stream": stream, "signals": ["account"]},
        **{"kind": "take-off", "severity": "warning", "time": time, "detected_time": time},
        "drivers": [{"name": about, "role": "target", "before": 0, "after": 0.1}],
        "size": {"events": events, "expected": 0},
        "rarity": {"events": 1000},
        **more,
    }


def revision(name, of, **more):
    return warning(name, type="revision", incident=of, revises=of, withdrawn=False, **more)


def outbox_with(*routes, path=None, for_people=True):
    outbox = Outbox(RecordStore(path), pytest.fail, lambda *_: True)
    sinks = [Recorder(for_people=for_people) for _ in routes]
    for number, (sink, route) in enumerate(zip(sinks, routes, strict=True)):
        (parsed,) = routed([f"http://sink#{route}"]).values()
        outbox.attach(str(number), sink, "incidents" if for_people else "records", QueueLimit(), parsed)
    outbox.start()
    return outbox, sinks


def heard(outbox, sinks, *alerts):
    outbox.put(list(map(json.dumps, alerts)))
    outbox.drain(lambda: 5)
    return [[name for sent in sink.sent for name in sent] for sink in sinks]


@pytest.mark.parametrize(
    ("silence", "is_covered"),
    [
        ({}, True),
        ({"stream": "de-*", "kind": "take-off", "name": "@Ann"}, True),
        ({"stream": "de-"}, False),
        ({"kind": "group"}, False),
        ({"name": "an"}, False),
        ({"starts_at": "2024-01-01T12:30:00Z"}, False),
        ({"ends_at": "2024-01-01T11:00:00Z"}, False),
    ],
)
def test_a_silence_covers_matching_alerts_by_when_they_were_detected(silence, is_covered):
    outbox, sinks = outbox_with("")
    outbox.actions.write({("silence", "s"): SILENCE | silence})
    assert heard(outbox, sinks, warning("a")) == [[] if is_covered else ["a"]]
    why = {"reason": "silenced", "by": "s", "comment": "x"}
    assert outbox.triage.why_untold("a") == (why if is_covered else None)


def test_what_is_still_growing_after_a_silence_has_ended_is_told():
    outbox, sinks = outbox_with("")
    outbox.actions.write({("silence", "s"): SILENCE})
    assert heard(outbox, sinks, warning("a"), revision("b", "a", hour=14)) == [["b"]]
    assert outbox.triage.why_untold("a") is None


def test_after_noise_the_same_thing_about_the_same_subject_must_be_twice_as_large():
    outbox, sinks = outbox_with("")
    noise = {"stream": "de-likes", "kind": "take-off", "subject": subject_of(warning("")), "size": 100, "comment": ""}
    outbox.actions.write({("noise", "old"): noise})
    alerts = warning("a", events=199), warning("b", about="bob"), warning("c", kind="flood")
    assert heard(outbox, sinks, *alerts, revision("d", "a", events=200)) == [["b", "c", "d"]]


def test_an_acknowledged_incident_does_not_page_again():
    outbox, sinks = outbox_with("")
    outbox.actions.write({("answer", "a"): {"state": "acknowledged", "noise": False, "comment": ""}})
    assert heard(outbox, sinks, revision("b", "a", rarity={"events": 10**9}), warning("c", about="bob")) == [["c"]]


def test_each_sink_hears_once_of_one_subject_among_the_streams_of_its_route():
    outbox, sinks = outbox_with("", "stream=de-*", "stream=fr-*&kind=group,take-off", "kind=surge")
    alerts = warning("a"), warning("b", "de-reposts"), warning("c", "fr-likes"), warning("d", "de-reposts", hour=23)
    assert heard(outbox, sinks, *alerts) == [["a", "d"], ["a", "d"], ["c"], []]
    assert outbox.triage.why_untold("b") == {"reason": "grouped", "by": "a"}


def test_a_twin_pages_once_it_is_over_ten_times_as_large_as_the_first_has_become():
    outbox, sinks = outbox_with("")
    grown = revision("b", "a", events=400)
    twin = warning("c", "de-reposts", events=4000), revision("d", "c", stream="de-reposts", events=4001)
    later = revision("e", "a", events=800), warning("f", "de-quotes", events=9000)
    assert heard(outbox, sinks, warning("a"), grown, *twin, *later) == [["a", "d"]]
    assert outbox.triage.why_untold("c") is None
    assert outbox.triage.why_untold("f") == {"reason": "grouped", "by": "c"}


def test_a_group_is_known_by_its_members_in_another_stream_after_a_restart():
    def group(name, stream, members):
        return warning(name, stream, about=name, kind="group", members=list(map(str, members)))

    outbox, sinks = outbox_with("", path=Path("store"))
    assert heard(outbox, sinks, group("a", "links", range(33))) == [["a"]]
    outbox.record_store.close()
    later = group("b", "tags", range(5, 40)), group("c", "tags", range(25, 60))
    assert heard(*outbox_with("", path=Path("store")), *later) == [["c"]]


def test_a_group_is_no_twin_of_its_targets_take_off_days_before():
    later = {"time": "2024-01-04T12:00:00Z", "detected_time": "2024-01-04T12:00:00Z"}
    group = warning("b", "de-reposts", kind="group", members=list("pqrstu"), **later)
    assert heard(*outbox_with(""), warning("a"), group) == [["a", "b"]]


def test_an_answer_is_not_undone_by_an_older_note_that_is_stored_later():
    store = RecordStore(None)
    log = actions.ActionLog(store)
    log.note({("answer", "a"): None})
    log.write({("answer", "a"): {"state": "acknowledged"}})
    log.flush()
    assert actions.ActionLog(store).get("answer", "a")["state"] == "acknowledged"


def test_a_sink_of_records_follows_its_route_and_no_silence():
    outbox, sinks = outbox_with("", "severity=info", "stream=de-likes", for_people=False)
    outbox.actions.write({("silence", "s"): SILENCE})
    segment = {"id": "s", "type": "segment", "stream": "de-likes"}
    alerts = warning("a"), warning("b", "other", severity="info"), segment
    assert heard(outbox, sinks, *alerts) == [["a", "b", "s"], ["b"], ["a", "s"]]


def test_a_route_is_no_part_of_an_address_and_a_mistyped_one_is_refused():
    routes = routed(["a.jsonl#kind=group", "a.jsonl#stream=x%26y", "b#c.jsonl"])
    assert list(routes) == ["a.jsonl", "b#c.jsonl"]
    records = {"kind": "group"}, {"stream": "x&y"}, {"stream": "x"}
    assert list(map(routes["a.jsonl"].matches, records)) == [True, True, False]
    for fragment in ("streams=a", "kind=takeoff", "stream="):
        with pytest.raises(InputError, match="route"):
            routed([f"http://sink#{fragment}"])


def test_many_small_incidents_push_no_open_warning_off_the_front_page():
    service = Service(MonitorSettings(), RecordStore(None), {})
    warnings = [warning(f"w{k}", about=str(k), events=1000 + k) for k in range(14)]
    small = [warning(f"i{k}", severity="info", events=k) for k in range(230)]
    service.outbox.put(list(map(json.dumps, warnings + small)))
    incident_list.answer(service, "w13", "acknowledged", noise=False, comment="")
    incident_list.answer(service, "w12", "closed", noise=False, comment="")
    front = incident_list.most_pressing(service)
    assert ([own["id"] for own in front["warnings"]], front["open_warnings"]) == (
        [f"w{k}" for k in range(11, -1, -1)],
        13,
    )
    assert [own["id"] for own in front["largest"]] == ["w12", "i229", "i228", "i227"]


def test_the_log_drops_its_oldest_entries_past_its_limit(monkeypatch):
    monkeypatch.setattr(actions, "MAX_ENTRIES", 2)
    log = actions.ActionLog(store := RecordStore(None))
    for name in "abc":
        log.write({("answer", name): {}})
    assert list(log.all("answer")) == list(actions.ActionLog(store).all("answer")) == ["b", "c"]
