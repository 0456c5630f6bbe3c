"""From an alert to its events and accounts, and the watchlist."""

import copy
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from benchmarks.traffic import MONDAY, population, with_account
from shiftwatch import Monitor
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.links import Template
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings
from tests.support.commands import lines, of_type
from tests.support.monitor import read
from tests.support.posts import columns, posts

OPTIONS = {"keep": ["app"], "signals": ["account"], "link": ["event=https://example.org/{source}/{id}"]}


def raised(records):
    return of_type(records, "changepoint")


def test_an_alert_leads_to_its_events_long_after_the_buffer_has_moved_on():
    monitor = Monitor(**OPTIONS)
    (alert,) = raised(monitor.update(posts()))
    sources, targets = population(220_000, 5000, 1)
    monitor.update(pa.table({"source": sources, "target": targets, "app": ["book"] * len(sources)}))
    events = copy.copy(monitor).events(alert["id"])
    planted = [post for post in posts()[alert["index"] :] if post["target"] == "Minister"]
    assert [(own["id"], own["first"]) for own in events] == [(post["id"], post["source"]) for post in planted]
    assert events[0]["fields"] == {"app": "=bird<b>"}
    assert events[0]["link"] == f"https://example.org/{planted[0]['source']}/{planted[0]['id'].replace('/', '%2F')}"
    assert {own["id"] for own in alert["evidence"]["examples"]} <= {post["id"] for post in planted}
    top = alert["evidence"]["breakdown"][0]
    assert top == {"field": "app", "value": "=bird<b>", "before": pytest.approx(0.25, abs=0.04), "after": 1}
    assert "unasked" not in json.dumps([alert, events])


def test_kept_values_do_not_depend_on_batches_or_saving_and_change_no_id():
    table = pa.table(columns(count=330_000, start=300_000))
    whole = Monitor(**OPTIONS)
    expected = whole.update(table)
    monitor = Monitor(**OPTIONS)
    records = []
    for start in range(0, len(table), 60_007):
        records += monitor.update(table[start : start + 60_007])
        monitor = copy.copy(monitor)
    assert records == expected
    alert = raised(records)[-1]
    events = monitor.events(alert["id"])
    assert events == whole.events(alert["id"])
    assert len(events) == 5000
    assert all(table["source"][int(own["id"][2:])].as_py() == own["first"] for own in events)
    assert [own["id"] for own in Monitor(signals=["account"]).update(table)] == [own["id"] for own in records]


def test_the_acts_of_a_group_have_their_own_ids_and_its_events_leave_out_what_a_member_did_alone():
    events = [json.loads(line) | {"id": k} for k, line in enumerate(lines(events=20_000, change="10000:ring=12"))]
    monitor = Monitor()
    group = next(alert for alert in raised(monitor.update(events)) if alert["kind"] == "group")
    alone = {"source": group["members"][0], "target": "alone", "time": events[-1]["time"], "id": "alone"}
    monitor.update([alone, *(own | {"id": None, "time": own["time"] + 10_000} for own in events[10_000:12_000])])
    behind = monitor.events(group["id"])
    assert {own["id"] for own in group["evidence"]["acts"]} <= {own["id"] for own in behind}
    sizes = {own["id"]: own["size"]["events"] for own in monitor.profile(group["members"][0])["alerts"]}
    assert len(behind) == sizes[group["id"]]
    assert "alone" not in {own["id"] for own in behind}
    shown = group["evidence"]["acts"] + group["evidence"]["examples"]
    found = [events[int(act["id"])] for act in shown]
    assert [(own["source"], own["target"]) for own in found] == [(act["first"], act["second"]) for act in shown]


def test_an_alert_of_a_team_lists_its_matches_since_the_turn():
    matches = list(map(json.loads, lines("bradley-terry", 3000, "2000:team3=4")))
    monitor = Monitor()
    records = monitor.update(matches)
    alert = next(own for own in raised(records) if own["drivers"][0]["name"] == "team3")
    *_, last = (own for own in records if alert["id"] in (own["id"], own.get("revises")))
    played = [own for own in matches[last["index"] : last["detected_index"]] if "team3" in own.values()]
    events = monitor.events(alert["id"])
    assert len(events) == len(played[:60]) > len(last["evidence"]["examples"])
    assert all(
        {event["first"], event["second"]} <= set(own.values()) for event, own in zip(events, played, strict=False)
    )
    assert {"time", "result", "id", "fields"} <= events[0].keys()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("source,target,App Name\na,b,x\n", "app_name"),
        ('{"source": "a", "target": "b", "by": {"app": "x"}}\n', "by.app"),
        ('{"source": "a", "target": "b", "app": "x"}\n' * 3000, "app"),
        ("id,thread_id,author,is_retweet,is_reply,body,app\n1,1,a,yes,no,RT @b hello,x\n", "app"),
    ],
    ids=["table", "nested", "flat", "preset"],
)
def test_a_kept_column_is_read_from_each_form(content, name):
    assert set(read(content, keep=[name]).events["kept"].to_pylist()) == {f"{name}\0x"}


def test_a_table_must_have_a_kept_column_and_json_need_not():
    with pytest.raises(InputError, match='"app" names none'):
        read("source,target\na,b\n", keep=["app"])
    assert len(read('{"source": "a", "target": "b"}\n' * 3000, keep=["app"]).events) == 3000


def test_a_link_is_only_ever_http_and_a_value_cannot_change_its_site():
    for template in ("javascript:{id}", "https://{source}/x", "//example.org/{id}", "{a}{b}"):
        with pytest.raises(InputError, match="--link event"):
            Monitor(link=[f"event={template}"])
    given = ("javascript:alert(1)", "https://example.org/a", None)
    assert [Template("{url}").filled("", {"url": url}) for url in given] == [None, given[1], None]
    assert Template("https://a.org/{id}").filled("", {"id": "../x?y#z"}) == "https://a.org/..%2Fx%3Fy%23z"


def test_presets_give_links():
    event = {"first": "a", "second": "b", "id": "at://did:plc:x/app.bsky.feed.post/3k"}
    assert (
        wiring.links(MonitorSettings())("quotes").of_event(event, "quotes")
        == "https://bsky.app/profile/did:plc:x/post/3k"
    )
    assert wiring.links(MonitorSettings())("quotes").of_name("ann") is None
    assert wiring.links(MonitorSettings(preset="4cat"))("quotes").of_name("ann") == "https://x.com/ann"


def test_posts_that_a_preset_recognises_get_its_links_from_any_source_and_after_a_restart():
    def tweets(rows):
        for number, post in rows:
            repost = {"user": {"screen_name": post["target"]}}
            yield {"id": number, "created_at": post["time"], "user": {"screen_name": post["source"]}} | {
                "retweeted_status": repost
            }

    monitor = Monitor(signals=["account"])
    (alert,) = raised(monitor.update(list(tweets(enumerate(posts())))))
    event = copy.copy(monitor).events(alert["id"])[0]
    assert event["link"] == f"https://x.com/i/status/{event['id']}"

    def service():
        return Service(MonitorSettings(), RecordStore(Path("store")), {})

    first = service()
    shard = Shard(first.settings, {}, journal=False)
    first.apply(shard, read("\n".join(map(json.dumps, tweets(enumerate(posts()[:5]))))))
    first.outbox.actions.flush()
    first.record_store.close()
    links_of = service().links_of
    assert links_of("reposts").of_event(event, "reposts") == event["link"]
    assert links_of("mail").of_event(event, "mail") is None


def test_a_profile_has_totals_partners_and_every_alert_and_forgives_spelling():
    pyarrow.csv.write_csv(pa.table(columns()), "posts.csv")
    monitor = Monitor(**OPTIONS)
    (alert,) = raised(monitor.update(Path("posts.csv")))
    senders = [post["source"] for post in posts() if post["target"] == "Minister"]
    profile = monitor.profile(" @mini ster")
    assert (profile["name"], profile["totals"]) == ("Minister", {"sent": 0, "received": len(senders)})
    assert sum(own["received"] for own in profile["activity"]) == len(senders)
    assert profile["partners"][0]["events"] == max(map(senders.count, senders))
    for name in ("Minister", senders[5]):
        assert [own["id"] for own in monitor.profile(name)["alerts"]] == [alert["id"]]
    with pytest.raises(LookupError) as miss:
        monitor.profile("Minster")
    assert miss.value.suggestions == ["Minister"]


def test_a_small_rise_among_large_bursts_is_a_warning_only_on_the_watchlist():
    sources, targets = population(90_000, 20_000, 0)
    for number, start in enumerate(range(4000, 76_000, 6000)):
        targets = with_account(targets, -2 - number, start, start + 3000, 0.5)
    targets = with_account(targets, -1, 82_000, 88_000, 0.01)
    table = pa.table({"source": sources, "target": targets, "time": MONDAY + np.arange(90_000)})

    def alerts(batch, **options):
        monitor = Monitor(signals=["account"], **options)
        return [own for at in range(0, len(table), batch) for own in raised(monitor.update(table[at : at + batch]))]

    unwatched = alerts(90_000)
    assert all(own["drivers"][0]["name"] != "-1" for own in unwatched)
    steady = list(map(str, np.bincount(targets[targets >= 0]).argsort()[-20:]))
    watched = alerts(90_000, watchlist=["-1", *steady])
    assert [own["drivers"][0]["name"] for own in watched] == [*(own["drivers"][0]["name"] for own in unwatched), "-1"]
    assert (watched[-1]["kind"], watched[-1]["severity"]) == ("take-off", "warning")
    assert watched[-1]["index"] == pytest.approx(82_000, abs=500)
    assert alerts(7013, watchlist=["-1", *steady]) == watched


def with_minister(count, share, quiet=(0, 0), seconds=None):
    """A stream in which @The Minister gets a steady share, and a tenth of that between the indices `quiet`."""
    sources, targets = population(count, 20_000, 0)
    shares = np.full(count, share)
    shares[slice(*quiet)] /= 10
    names = np.where(np.random.default_rng(1).random(count) < shares, "@The Minister", targets.astype(str))
    times = MONDAY + (np.arange(count) if seconds is None else np.cumsum(seconds))
    return pa.table({"source": sources, "target": names, "time": times})


def test_a_fall_of_a_watched_account_is_a_warning_that_ends_however_the_name_is_typed():
    table = with_minister(90_000, 0.005, quiet=(60_000, 75_000))
    assert not raised(Monitor(signals=["account"]).update(table))
    options = {"signals": ["account"], "watchlist": ["theminister"]}
    records = Monitor(**options).update(table)
    (alert,) = raised(records)
    assert (alert["kind"], alert["severity"]) == ("silence", "warning")
    assert alert["summary"].startswith("@The Minister has gone quiet")
    assert alert["index"] == pytest.approx(60_000, abs=1000)
    assert of_type(records, "revision")[-1]["summary"].startswith("The silence of @The Minister is over")
    monitor = Monitor(**options)
    in_parts = []
    for start in range(0, len(table), 7013):
        in_parts += monitor.update(table[start : start + 7013])
        monitor = copy.copy(monitor)
    assert in_parts == records


def test_a_watched_account_that_keeps_its_pace_during_a_surge_has_not_fallen():
    seconds = np.where(np.arange(90_000) < 60_000, 1, 0.1)
    table = with_minister(90_000, 0.005, quiet=(60_000, 90_000), seconds=seconds)
    assert not raised(Monitor(signals=["account"], watchlist=["@The Minister"]).update(table))


@pytest.mark.parametrize(("change", "kind"), [("team3=4", "rise"), ("team3=-4", "fall")])
def test_a_turn_of_a_watched_team_is_a_warning(change, kind):
    matches = list(map(json.loads, lines("bradley-terry", 3000, f"2000:{change}")))

    def turns(**options):
        alerts = raised(Monitor(notify_rarer_than="1000000000", **options).update(matches))
        return {(own["kind"], own["severity"]) for own in alerts if own["drivers"][0]["name"] == "team3"}

    assert turns() == {(kind, "info")}
    assert turns(watchlist=["Team 3"]) == {(kind, "warning")}


def test_the_end_of_a_run_on_a_watched_account_is_no_fall():
    sources, targets = population(40_000, 20_000, 0)
    table = pa.table({"source": sources, "target": with_account(targets, -1, 20_000, 30_000, 0.03)})
    assert [own["kind"] for own in raised(Monitor(signals=["account"], watchlist=["-1"]).update(table))] == ["take-off"]
