import base64
import json
import time
from email.utils import formatdate
from itertools import islice
from pathlib import Path

import pytest
from standardwebhooks import Webhook

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.registry import open_sink
from shiftwatch.connectors.sinks.sink import Denied, Disputed, Entry, Gone, Refused, Retry
from shiftwatch.connectors.sinks.terminal import Terminal
from shiftwatch.connectors.wire.printable import spreadsheet_cell
from shiftwatch.connectors.wire.records import encode
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings
from tests.support.commands import lines, of_type
from tests.support.monitor import records_of

SECRET = "whsec_" + base64.b64encode(b"a secret of some length").decode()
HOSTILE = "<!channel> & \x1b[2J\u202e"


@pytest.fixture(scope="module")
def alert():
    (record,) = of_type(records_of(lines()), "changepoint")
    return {**record, "stream": HOSTILE, "summary": f"{HOSTILE} rose. " * 200}


def entries(*records):
    return [Entry(number, encode(record)) for number, record in enumerate(records, 1)]


def sink(url, secret=SECRET):
    return open_sink(
        url, lambda name: f"http://dashboard/alerts/{name}", "test", {}, secret, wiring.links(MonitorSettings())
    )


def test_a_webhook_is_signed_as_the_reference_library_expects(receiver, alert):
    sink(receiver.url).send(entries(alert))
    (post,) = receiver.taken
    assert Webhook(SECRET).verify(post.body, post.headers) == {
        **alert,
        "link": f"http://dashboard/alerts/{alert['id']}",
    }


def test_a_secret_may_lack_its_padding_and_its_prefix(receiver, alert):
    assert SECRET.endswith("=")
    sink(receiver.url, SECRET.removeprefix("whsec_").rstrip("=")).send(entries(alert))
    (post,) = receiver.taken
    assert Webhook(SECRET).verify(post.body, post.headers)["id"] == alert["id"]


@pytest.mark.parametrize("secret", ["whsec_", "", "whsec_==", "whsec_a", "not base64!"])
def test_a_secret_that_is_empty_or_not_base64_is_refused(receiver, secret):
    with pytest.raises(InputError, match="webhook secret"):
        sink(receiver.url, secret)


@pytest.mark.parametrize("url", ["pagerduty+http://hidden", "pagerduty+http://hidden@events.eu.pagerduty.com:80"])
def test_a_routing_key_never_goes_to_pagerduty_unencrypted(url):
    with pytest.raises(InputError, match="unencrypted") as error:
        sink(url)
    assert "hidden" not in str(error.value)


@pytest.mark.parametrize(("seconds", "wait"), [(600, 600), (-600, 0), (10**6, 3600)])
def test_retry_after_may_be_a_date(receiver, alert, seconds, wait):
    receiver.reply = lambda _: (503, {"retry-after": formatdate(time.time() + seconds, usegmt=True)})
    with pytest.raises(Retry) as error:
        sink(receiver.url).send(entries(alert))
    assert error.value.after == pytest.approx(wait, abs=30)


def test_retries_have_jitter_within_their_bounds():
    late = list(islice(delays(), 10, 60))
    assert len(set(late)) > 10
    assert 7.5 <= min(late) < max(late) <= 15


def test_slack_gets_no_control_characters_and_a_link(receiver, alert):
    sink(f"slack+{receiver.url}/services/T/B/x").send(entries(alert))
    (post,) = receiver.taken
    text, link = (block["text"]["text"] for block in post.json["blocks"])
    assert "&lt;!channel&gt; &amp;" in post.json["text"]
    assert not set("<>\x1b") & set(text + post.json["text"])
    assert len(text) <= 3000
    assert alert["id"] in link


def test_slack_links_bluesky_accounts_and_nothing_that_only_looks_like_one(receiver, alert):
    names = ["did:plc:" + "a" * 24, "did:plc:" + "a" * 24 + "|x><!channel", "x.bsky.social\n", "ann"]
    named = alert | {"drivers": [{"name": name} for name in names]}
    sink(f"slack+{receiver.url}/services/T/B/x").send(entries(named))
    profile, _ = receiver.taken[0].json["blocks"][-1]["text"]["text"].split(" · ")
    assert profile == f"<https://bsky.app/profile/{names[0]}|{names[0]}>"


def test_pagerduty_gets_one_event_within_its_limits(receiver, alert):
    over = [alert | {"incident": str(k)} for k in range(499)]
    sink(f"pagerduty+http://KEY@{receiver.address}").send(entries(alert, *over))
    (post,) = receiver.taken
    assert (post.path, post.json["routing_key"], post.json["event_action"]) == ("/v2/enqueue", "KEY", "trigger")
    assert (post.json["dedup_key"], post.json["payload"]["class"]) == (alert["incident"], "shift")
    assert post.json["payload"]["custom_details"]["size"] == alert["size"]
    assert post.json["payload"]["custom_details"]["already_over"]["incidents"] == 499
    assert len(post.json["payload"]["summary"]) <= 1024
    assert len(post.body) < 512_000


def test_alertmanager_gets_an_end_in_the_future_and_reminders(receiver, alert):
    manager = sink(f"alertmanager+{receiver.url}")
    manager.send(entries(alert))
    manager.refresh([{name: alert[name] for name in manager.remembered_fields}])
    assert [post.path for post in receiver.taken] == ["/api/v2/alerts"] * 2
    first, again = (post.json[0] for post in receiver.taken)
    assert (first["labels"], first["annotations"]) == (again["labels"], again["annotations"])
    assert again["endsAt"] > alert["detected_time"]


def test_alertmanager_resolves_every_kind_that_an_incident_fired_as(receiver, alert):
    manager = sink(f"alertmanager+{receiver.url}")
    ending = {"type": "revision", "closes_incident": True, "kind": "rise", "end_time": "2024-01-01T00:00:00Z"}
    sent = [alert, alert | {"kind": "surge", "opens_incident": False}]
    for record in sent:
        manager.send(entries(record))
    manager.resolve(alert | ending, sent)
    (shift,), (surge,), resolves = (post.json for post in receiver.taken)
    assert (shift["labels"]["kind"], shift["annotations"]["events"]) == ("shift", str(alert["size"]["events"]))
    assert all(fired["labels"] in [resolve["labels"] for resolve in resolves] for fired in (shift, surge))
    assert resolves[0]["annotations"]["end_time"] == ending["end_time"]


@pytest.mark.parametrize(
    ("status", "verdict"),
    [(400, Disputed), (413, Refused), (410, Gone), (429, Retry), (500, Retry), (403, Denied), (302, Retry)],
)
def test_a_reply_is_retried_unless_it_faults_the_record(receiver, alert, status, verdict):
    receiver.reply = lambda _: (status, {"retry-after": "7", "location": "/elsewhere"})
    with pytest.raises(verdict) as error:
        sink(f"slack+{receiver.url}/hidden").send(entries(alert))
    assert verdict is not Retry or error.value.after == 7
    assert "hidden" not in str(error.value)
    assert len(receiver.seen) == 1


@pytest.mark.parametrize(
    "url", ["ftp://hidden", "slack+https://", "hidden.txt", "kafka://user:hidden@host/topic", "http://host:hidden/"]
)
def test_a_bad_sink_is_refused_without_being_repeated(url):
    with pytest.raises(InputError) as error:
        sink(url)
    assert "hidden" not in str(error.value)


def test_a_file_sink_mends_a_torn_line_and_repeats_nothing():
    sent = entries(*records_of(lines())[:3])
    Path("out.jsonl").write_text(f"{sent[0].line}\n{sent[1].line[:50]}")
    sink("out.jsonl").send(sent)
    assert Path("out.jsonl").read_text().splitlines() == [entry.line for entry in sent]


@pytest.mark.parametrize("as_json", [False, True])
def test_no_escape_reaches_the_terminal(alert, as_json, capsys):
    Terminal(as_json, lambda _: None).send(entries(alert))
    shown = capsys.readouterr().out
    assert not set("\x1b\u202e") & set(shown)
    assert json.loads(shown) == alert if as_json else "<!channel>" in shown


def test_a_name_is_no_formula():
    assert [spreadsheet_cell(name) for name in ("=1+1", " @x", "-2", "\t=1", "ann")] == [
        "'=1+1",
        "' @x",
        "'-2",
        "\\t=1",
        "ann",
    ]
