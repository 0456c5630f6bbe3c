import csv
import json
import os
import re
import shutil
import signal
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect, sync_playwright

from benchmarks import pools
from benchmarks.harness.processes import free_port, wait_for
from benchmarks.traffic import MONDAY, population, with_account
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.web.app import application
from tests.support.commands import Monitor, lines, run, written
from tests.support.monitor import batch_of, shard
from tests.support.posts import posts

HOSTILE = '</script><b id="injected">&amp;%{x}'
LEAGUE = [
    line.replace(b'"team3"', json.dumps(HOSTILE).encode())
    for line in lines("bradley-terry", 3000, "2000:team3=4", HOSTILE)
]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not found:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=found, args=["--disable-background-networking", "--no-proxy-server"]
        )


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1300, "height": 700})
    page.errors, page.fetched = [], []
    page.on("console", lambda message: message.type in ("error", "warning") and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.fetched.append(request.url))
    yield page
    page.close()


def fits(page):
    """Whether, on a laptop and on a phone, the page is no wider than the window and no chart is wider than its box."""
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    overflow = """Math.max(
        document.documentElement.scrollWidth - innerWidth,
        ...[...document.querySelectorAll('.chart .main-svg')].map(svg =>
            svg.getBoundingClientRect().right - svg.closest('.chart').parentElement.getBoundingClientRect().right))"""
    for width in (1300, 375):
        page.set_viewport_size({"width": width, "height": 700})
        # Plotly redraws after the window's size changes. On a busy machine that takes over a second.
        for _ in range(20):
            page.wait_for_timeout(500)
            if page.evaluate(overflow) <= 1:
                break
        else:
            return False
    return True


def test_a_planted_change_arrives_live_and_its_link_opens_it(page):
    with Monitor("serve") as monitor:
        page.goto(monitor.url)
        expect(page.get_by_text("No data yet")).to_be_visible()
        monitor.post(b"\n".join(lines()[:24_000]))
        expect(page.get_by_role("img", name="Chart: Edges an hour")).to_be_visible()
        page.get_by_role("link", name="default").press("Enter")
        expect(page.get_by_text("No change has been found")).to_be_visible()
        monitor.post(b"\n".join(lines()[24_000:]))
        expect(page.get_by_role("region", name="Changes")).to_contain_text("Attention concentrated")
        expect(page.get_by_role("heading", name="On top now")).to_be_visible()
        expect(page.locator(".chart .shapelayer path").first).to_be_attached()
        expect(page.get_by_text("Evidence of a change")).to_be_hidden()
        page.get_by_text("The model").click()
        expect(page.get_by_text("Evidence of a change").first).to_be_visible()
        assert fits(page)
        page.goto(monitor.out.splitlines()[2].strip())
        expect(page.locator(".chosen")).to_contain_text("Attention concentrated")
        expect(page.locator(".chart").first).to_have_attribute("aria-label", re.compile("Share of edges"))
        for text in ("Who took part", "The events behind it", "How rare is it?", "Has it ended?"):
            expect(page.get_by_text(text)).to_be_visible()
        assert (page.errors, fits(page)) == ([], True)
        assert all(url.startswith(monitor.url) for url in page.fetched)


def test_an_alert_is_found_by_filters_links_to_a_profile_and_outlives_its_stream(page):
    account, (sources, targets) = "did:plc:" + "a" * 24, population(30_000, 10_000, 0)
    targets = with_account(targets, -1, 29_000, 30_000, 0.3).tolist()
    edges = [
        {"source": source, "target": account if target < 0 else target, "time": MONDAY + k, "stream": "sky"}
        for k, (source, target) in enumerate(zip(sources.tolist(), targets, strict=True))
    ]
    with Monitor("serve", "--forget-after", "10d") as monitor:
        monitor.post(b"\n".join(LEAGUE))
        monitor.post(json.dumps(edges))
        page.goto(monitor.url)
        expect(page.locator(".incidents > *").first).to_contain_text("going on")
        page.get_by_role("link", name="All alerts").click()
        take_off = page.get_by_text(re.compile("is still drawing a crowd|The run on")).first
        turn = page.get_by_text(f"{HOSTILE} rose").first
        expect(take_off).to_be_visible()
        page.get_by_label("Kind").select_option("take-off")
        expect(turn).to_be_hidden()
        page.get_by_label("Severity").select_option("info")
        expect(page.get_by_text("No alert is like that")).to_be_visible()
        for label in ("Kind", "Severity"):
            page.get_by_label(label).select_option("")
        page.get_by_label("Signal").select_option("strengths")
        expect(take_off).to_be_hidden()
        expect(turn).to_be_visible()
        page.get_by_label("Account or team").fill("did:")
        expect(page.get_by_text("No alert is like that")).to_be_visible()
        page.get_by_label("Signal").select_option("account")
        page.reload()
        page.locator("article p").get_by_role("link", name=account).first.click()
        profile = page.get_by_role("link", name="Its profile")
        expect(profile).to_have_attribute("href", f"https://bsky.app/profile/{account}")
        page.go_back()
        later = [{"source": k, "target": 1, "time": MONDAY + 3600 * k, "stream": k % 2} for k in range(10, 1000)]
        monitor.post(json.dumps(later))
        page.locator("article h3 a").last.click()
        expect(page.get_by_text("Its stream has since been forgotten")).to_be_visible()
        expect(page.get_by_role("heading", name=f"Share of edges that went to {account}")).to_be_visible()
        expect(page.locator(".chart .scatterlayer .trace").first).to_be_attached()
        assert all(url.startswith(monitor.url) for url in page.fetched)


def test_a_league_has_a_table_chosen_lines_and_a_forecast_and_its_names_stay_text(page):
    with Monitor("serve") as monitor:
        monitor.post(b"\n".join(LEAGUE))
        for path in ("/", "/alerts"):
            page.goto(monitor.url + path)
            expect(page.get_by_text(f"{HOSTILE} rose").first).to_be_visible()
            assert fits(page)
        page.locator(".origin").get_by_role("link", name=HOSTILE).first.click()
        expect(page.locator(".standings tbody tr")).to_have_count(10)
        expect(page.locator(".standings tbody tr").first).to_contain_text(HOSTILE)
        expect(page.locator(".legendtext").first).to_contain_text(HOSTILE[:20])
        adder = page.get_by_label("Add a name to the chart")
        adder.fill(page.locator(".standings tbody a").last.inner_text().upper())
        adder.press("Enter")
        expect(page.locator(".legendtext")).to_have_count(4)
        page.get_by_label("One side").fill("team1")
        page.get_by_label("The other").fill("team2")
        monitor.post(json.dumps({"home": HOSTILE, "away": "team1", "stream": HOSTILE}))
        page.reload()
        expect(page.locator(".legendtext")).to_have_count(4)
        expect(page.get_by_role("region", name="Fixtures")).to_contain_text(f"{HOSTILE} v team1")
        expect(page.get_by_role("region", name="Outlook").locator("tbody tr")).to_have_count(10)
        assert monitor.get("/v1/_search?name=TEAM 1").json()["same"][0]["model"] == "bradley-terry"
        page.locator(".standings tbody a").first.click()
        expect(page.get_by_role("heading", name=HOSTILE, exact=True)).to_be_visible()
        expect(page.get_by_text(f"{HOSTILE} rose").first).to_be_visible()
        expect(page.get_by_role("region", name="Results")).to_contain_text("Beat team")
        page.go_back()
        path = f"/v1/streams/{quote(HOSTILE, safe='')}/forecast"
        chance = monitor.get(path, params={"first": "team1", "second": "team2"}).json()["p_first"]
        expect(page.get_by_text(f"team1 wins {chance:.0%}")).to_be_visible()
        page.get_by_role("region", name="Changes").locator("article", has_text=f"{HOSTILE} rose").locator(
            "a"
        ).first.click()
        expect(page.get_by_role("heading", name=f"The rating of {HOSTILE}")).to_be_visible()
        assert (page.locator("#injected").count(), page.errors, fits(page)) == (0, [], True)
        assert "default-src 'none'" in monitor.get("/").headers["content-security-policy"]


def test_it_asks_for_the_token_says_when_the_server_is_lost_and_has_its_history_after(page):
    with Monitor(
        "serve", listen=f"127.0.0.1:{free_port()}", env=os.environ | {"SHIFTWATCH_TOKEN": "open sesame"}
    ) as monitor:
        monitor.post(b"\n".join(lines()), headers={"authorization": "Bearer open sesame"})
        page.goto(monitor.url + "/alerts")
        page.get_by_label("token").fill("open sesame")
        page.keyboard.press("Enter")
        expect(page.get_by_text("Attention concentrated")).to_be_visible()
        monitor.stop(signal.SIGKILL)
        expect(page.get_by_text("Lost the server")).to_be_visible()
        monitor.start()
        expect(page.get_by_text("Lost the server")).to_be_hidden()
        page.reload()
        expect(page.get_by_text("Attention concentrated")).to_be_visible()


def test_a_warning_is_followed_to_its_events_and_accounts_and_then_answered(page):
    flags = ("--keep", "app", "--link", "event=https://example.org/{id}", "--signals", "account")
    with Monitor("serve", *flags, "--watchlist", HOSTILE) as monitor:
        page.goto(f"{monitor.url}/silences?stream=old")
        page.get_by_label("Comment").fill(HOSTILE)
        page.get_by_role("button", name="Add the silence").click()
        expect(page.get_by_role("heading", name="Alerts in old")).to_be_visible()
        for stream in ("old", "default"):
            monitor.post(json.dumps(posts(stream, target=HOSTILE)))
        page.get_by_role("link", name="Now").click()
        expect(page.get_by_text(f"Nobody was told: a silence covered it ({HOSTILE})")).to_be_visible()

        page.route("**/plotly.js", lambda route: route.abort(), times=1)
        page.locator(".incidents h2 a").first.click()
        expect(page.get_by_role("heading", level=1, name=HOSTILE)).to_be_visible()
        expect(page.locator(".chart .scatterlayer .trace").first).to_be_attached()
        assert (page.title(), len(page.errors)) == (f"{HOSTILE} · Shiftwatch", 1)
        expect(page.locator("section", has_text="What moved most")).to_contain_text("app =bird<b>")
        events = page.get_by_role("region", name="Events")
        expect(events.get_by_role("link").nth(2)).to_have_attribute("href", re.compile(r"https://example.org/p%2F\d+"))
        with page.expect_download() as download:
            page.get_by_role("button", name="Save all as CSV").click()
        assert len(download.value.path().read_text().splitlines()) > 300

        sender = events.get_by_role("link").first
        sender.scroll_into_view_if_needed()
        place = page.evaluate("scrollY")
        sender.click()
        expect(page.locator("section", has_text="Its alerts")).to_contain_text("take-off")
        page.go_back()
        wait_for(lambda: page.evaluate("scrollY") == place > 0, "the same place")
        page.get_by_label("Comment").fill(HOSTILE)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.get_by_role("heading", name="The incident is acknowledged")).to_be_visible()
        page.get_by_role("button", name="Close as noise").click()
        expect(page.get_by_text(re.compile("Closed as noise at"))).to_contain_text(HOSTILE)
        page.get_by_role("button", name="It was not noise").click()
        expect(page.get_by_text(re.compile("Closed at"))).to_be_visible()
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.locator(".events").evaluate("list => list.scrollWidth <= list.clientWidth")
        page.set_viewport_size({"width": 1300, "height": 700})

        alert = page.url
        page.goto(f"{monitor.url}/stream?name=default")
        page.locator(".chart .overplot .point").first.click(force=True)
        expect(page).to_have_url(alert)
        page.goto(monitor.url)
        page.get_by_label("Find an account").fill("@ U38")
        page.keyboard.press("Enter")
        expect(page.locator("section", has_text="That name").get_by_role("link")).to_have_text(["u38", "u38"])
        assert (page.locator("#injected").count(), len(page.errors)) == (0, 1)


def test_pages_say_that_the_state_is_loading_and_fill_in_afterwards(page):
    service = Service(MonitorSettings(), RecordStore(None), {})
    loaded = shard(signals=["account"])
    records = loaded.apply(batch_of(posts()), dead_letters=False).lines
    service.outbox.put([line.text for line in records])
    alert = next(line.id for line in records if line.type == "changepoint")
    address = f"http://127.0.0.1:{free_port()}"
    client = TestClient(application(service, None, loopback=True), base_url=address)

    def serve(route):
        reply = client.get(route.request.url)
        route.fulfill(status=reply.status_code, headers=dict(reply.headers), body=reply.content)

    page.route("**/*", serve)
    for path in ("/", "/search?name=minister", "/account?name=Minister", f"/alerts/{alert}"):
        page.goto(address + path)
        expect(page.get_by_text("The monitor is loading its state")).to_be_visible()
        expect(page.get_by_text(re.compile("Live|forgotten|no such|Nobody has"))).to_have_count(0)
    service.shards = {0: loaded}
    service.source_trouble = lambda: None
    expect(page.get_by_role("heading", name="The stream now")).to_be_visible()
    expect(page.get_by_text("Live")).to_be_visible()


def test_a_thousand_streams_are_paged_and_searched_and_their_limit_shows(page):
    with Monitor("serve", "--max-streams", "1000") as monitor:
        monitor.post(json.dumps([{"source": 1, "target": 2, "stream": f"tag {k:03}"} for k in range(1000)]))
        page.goto(monitor.url)
        expect(page.get_by_text("--max-streams: 100%")).to_be_visible()
        page.get_by_role("button", name="Next").click()
        expect(page.get_by_text("51 to 100 of 1,000")).to_be_visible()
        page.get_by_label("Find a stream").fill("99")
        expect(page.locator("tbody tr")).to_have_count(19)
        assert page.errors == []


@pytest.mark.parametrize(
    ("command", "events", "texts"),
    [
        (
            "detect",
            lines(),
            [
                "1 change in 40,000 edges",
                "Edges an hour",
                "Evidence of a change",
                "Accounts by edges sent",
                "Edges to big accounts",
            ],
        ),
        ("watch", lines(), ["1 change in 40,000 edges", "Evidence of a change", "Accounts by edges received"]),
        ("watch --max-burst 40", (*lines()[:20_000], *[lines()[20_000]] * 100), ["Accounts by edges received"]),
        ("detect", LEAGUE, [f"{HOSTILE} rose", "Ratings today", f"{HOSTILE} wins", "Strengths by segment"]),
        ("fit", LEAGUE, ["Estimates for 3,000 matches", "Ratings"]),
    ],
    ids=["detect edges", "watch edges", "watch without broadcasters", "detect matches", "fit matches"],
)
def test_a_report_stands_alone(page, command, events, texts):
    run(*command.split(), written(events), "--report", "report.html")
    page.goto(address := Path("report.html").resolve().as_uri())
    for text in texts:
        expect(page.get_by_text(text).first).to_be_visible()
    expect(page.locator(".chart .scatterlayer .trace").first).to_be_attached()
    assert (page.errors, page.fetched, page.locator("#injected").count()) == ([], [address], 0)
    assert fits(page)


@pytest.mark.parametrize("races", [False, True], ids=["line-ups", "races"])
def test_the_forecast_of_a_page_and_of_a_report_is_that_of_the_route(page, races):
    if races:
        columns = pools.races(
            pools.Pool(8, 50, 1e9), 2, 0, 8, 4, lambda ids: 5.0 * (ids == 1) * (np.arange(100) > 70)[:, None]
        )
    else:
        columns = pools.matches(pools.Pool(8, 300, 1e9), 2, 0, side=2)
    columns["context"] = np.where(np.asarray(columns["time"]) % 7 < 3, HOSTILE, "dry")
    rows = zip(*(np.asarray(own).tolist() for own in columns.values()), strict=True)
    events = [json.dumps(dict(zip(columns, row, strict=True))).encode() for row in rows]
    run("watch", written(events), "--report", "report.html")
    with Monitor("serve") as monitor:
        monitor.post(b"\n".join(events))
        sides = {} if races else {"first": ["p1", "p2"], "second": ["p3"]}
        reply = monitor.get("/v1/streams/default/forecast", params={"context": HOSTILE, **sides}).json()
        for address in (f"{monitor.url}/stream?name=default", Path("report.html").resolve().as_uri()):
            page.goto(address)
            page.get_by_label("Context").select_option(HOSTILE)
            if races:
                expect(page.get_by_role("region", name="Teams").locator("tbody tr")).to_have_count(4)
                chances = [f"{own['competitor']}{own['p_win']:.0%}" for own in reply["starters"][:3]]
                expect(page.get_by_role("region", name="Chances of winning").locator("tbody")).to_contain_text(
                    "".join(chances)
                )
            else:
                page.get_by_role("combobox", name="One side").fill("p1")
                page.get_by_role("button", name="Add another").first.click()
                page.get_by_role("combobox", name="One side").fill("p2")
                page.get_by_role("combobox", name="The other").fill("p3")
                expect(page.get_by_text(f"p1 and p2 win {reply['p_first']:.0%}")).to_be_visible()
            assert (page.locator("#injected").count(), fits(page), page.errors) == (0, True, [])


def test_a_report_leads_with_its_largest_change_and_says_where_the_model_does_not_fit(page):
    # A few accounts get nearly every edge, and the rest never get a second.
    sources, targets = population(60_000, 20_000, 0)
    targets = np.where(np.arange(60_000) % 10, targets % 50, 10**6 + sources)
    for account, start, length in ((-1, 15_000, 600), (-2, 30_000, 3000), (-3, 50_000, 1500)):
        targets = with_account(targets, account, start, start + length, 0.4)
    edges = zip(sources.tolist(), targets.tolist(), range(MONDAY, MONDAY + 60_000), strict=True)
    Path("edges.csv").write_text("source,target,time\n" + "".join(f"{s},{t},{time}\n" for s, t, time in edges))
    listed = run("watch", "edges.csv", "--signals", "account", "--report", "report.html").stdout.splitlines()[-4:]
    assert listed[0] == "3 incidents, by size:"
    assert [re.search(r"take-off +(?:warning|info) +The run on (-\d)", line)[1] for line in listed[1:]] == [
        "-2",
        "-3",
        "-1",
    ]
    page.goto(Path("report.html").resolve().as_uri())
    expect(page.get_by_role("region", name="Changes").locator("article").first).to_contain_text("-2 ")
    assert fits(page)
    expect(page.get_by_text("No estimate", exact=True).first).to_be_visible()
    # The window is now a phone's.
    page.reload()
    changes = page.get_by_role("region", name="Changes")
    assert changes.locator("article").first.bounding_box()["y"] < 500
    assert changes.evaluate("list => list.scrollHeight <= list.clientHeight")


@pytest.mark.parametrize("where", ["dashboard", "report"])
def test_a_group_has_a_chart_of_who_acted_when_and_members_to_save_and_its_names_stay_text(page, where):
    events = lines(events=20_000, change="10000:ring=12")
    first = next(json.loads(line)["source"] for line in events[10_000:])
    events = [line.replace(f'"{first}"'.encode(), json.dumps(f"={HOSTILE}").encode()) for line in events]
    with Monitor("serve") as monitor:
        monitor.post(b"\n".join(events))
        alert = wait_for(lambda: monitor.get("/v1/alerts?name=%3D%3C/script").json()["alerts"], "the group")[0]
        alert |= monitor.get(f"/v1/alerts/{alert['id']}").json()["current"]
        if where == "report":
            run("watch", written(events), "--report", "report.html")
            page.goto(Path("report.html").resolve().as_uri())
            page.get_by_text("Evidence", exact=True).first.click()
        else:
            page.goto(f"{monitor.url}/alerts/{alert.get('revises', alert['id'])}")
        chart = page.get_by_role("img", name="Chart: Who acted when")
        expect(chart.locator(".scatterlayer .point")).to_have_count(len(alert["evidence"]["acts"]))
        expect(chart.locator(".ytick", has_text=f"={HOSTILE}"[:20])).to_be_attached()
        expect(page.get_by_label("Members, surest first")).to_have_value("\n".join(alert["members"]))
        page.get_by_role("button", name="Copy").click()
        expect(page.get_by_text(re.compile("Copied|Ctrl"))).to_be_visible()
        with page.expect_download() as download:
            page.get_by_role("link", name="Save as CSV").click()
        rows = list(csv.reader(download.value.path().read_text("utf-8-sig").splitlines()))
        assert rows == [["account"], *([f"'{name}" if name[0] == "=" else name] for name in alert["members"])]
        with page.expect_download() as download:
            page.get_by_role("link", name="Save as JSON").click()
        assert json.loads(download.value.path().read_text()) == alert["members"]
        assert (page.locator("#injected").count(), page.errors, fits(page)) == (0, [], True)


def test_the_signal_in_the_architecture_page_takes_one_folder_and_one_line(browser):
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    Path("added/loop").mkdir(parents=True)
    Path("added/loop/__init__.py").write_text(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1])
    # The folder lies outside the source tree, where it would make every kernel compile again.
    Path("added/sitecustomize.py").write_text(
        "from shiftwatch.core import signals\n"
        "from shiftwatch.core.signals import registry\n"
        "signals.__path__.append('added')\n"
        "registry.SIGNAL_NAMES.append('loop')\n"
    )
    env = os.environ | {"PYTHONPATH": "added"}
    assert re.search(r"mechanism,\s+loop", run("watch", "--help", env=env).stdout)
    loops = [b'{"source": "ann", "target": "ann"}'] * 60
    events = [*lines(change="5000:target_share=0.2")[:8000], *loops]
    with Monitor("serve", "--signals", "account,loop", env=env) as monitor, closing(browser.new_page()) as page:
        monitor.post(b"\n".join(line for line in events if line in loops or len(set(json.loads(line).values())) == 3))
        assert monitor.stop() == 0
        monitor.start()
        monitor.post(b"\n".join(loops))
        (alert,) = wait_for(lambda: monitor.get("/v1/alerts?signal=loop").json()["alerts"], "the alert")
        assert (alert["signals"], alert["summary"]) == (["loop"], "Accounts have sent 100 edges to themselves.")
        assert not monitor.get("/v1/alerts?signal=model").json()["alerts"]
        page.goto(f"{monitor.url}/alerts")
        expect(page.get_by_text("The run on")).to_be_visible()
        page.get_by_label("Signal").select_option(label="Edges to oneself")
        expect(page.get_by_text("The run on")).to_have_count(0)
        page.locator("article a").click()
        expect(page.locator("p.lead")).to_have_text("Accounts have sent 120 edges to themselves.")
