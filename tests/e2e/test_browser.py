import json
import os
import shutil
import signal
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.harness.processes import free_port
from tests.support.commands import Monitor, lines, run, written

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
    page = browser.new_page()
    page.errors, page.fetched = [], []
    page.on("console", lambda message: message.type in ("error", "warning") and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.fetched.append(request.url))
    yield page
    page.close()


def fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_timeout(500)
    return page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_planted_change_arrives_live_and_its_link_opens_it(page):
    with Monitor("serve") as monitor:
        page.goto(monitor.url)
        expect(page.get_by_text("No data yet")).to_be_visible()
        monitor.post(b"\n".join(lines()[:24_000]))
        page.get_by_role("link", name="default").press("Enter")
        expect(page.get_by_text("No change has been found")).to_be_visible()
        monitor.post(b"\n".join(lines()[24_000:]))
        expect(page.get_by_text("Attention concentrated")).to_be_visible()
        expect(page.get_by_role("columnheader", name="Received most")).to_be_visible()
        expect(page.locator(".chart .shapelayer path").first).to_be_attached()
        assert fits_a_phone(page)
        page.goto(monitor.out.splitlines()[2].strip())
        expect(page.locator(".chosen")).to_contain_text("Attention concentrated")
        assert page.errors == []
        assert all(url.startswith(monitor.url) for url in page.fetched)


def test_names_stay_text_on_every_page(page):
    with Monitor("serve") as monitor:
        monitor.post(b"\n".join(LEAGUE))
        for path in ("/", "/alerts"):
            page.goto(monitor.url + path)
            expect(page.get_by_text(f"{HOSTILE} rose").first).to_be_visible()
            assert fits_a_phone(page)
        page.get_by_role("link", name=HOSTILE).first.click()
        expect(page.locator(".legendtext").first).to_contain_text(HOSTILE[:20])
        expect(page.get_by_role("region", name="Ratings")).to_contain_text("rose")
        assert (page.locator("#injected").count(), page.errors) == (0, [])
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


def test_a_thousand_streams_are_paged_and_searched(page):
    with Monitor("serve") as monitor:
        monitor.post(json.dumps([{"source": 1, "target": 2, "stream": f"tag {k:03}"} for k in range(1000)]))
        page.goto(monitor.url)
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
            ["1 change in 40,000 edges", "Evidence of a change", "Accounts by edges sent", "Edges to big accounts"],
        ),
        ("watch", lines(), ["1 change in 40,000 edges", "Evidence of a change", "Accounts by edges received"]),
        ("watch --max-burst 40", (*lines()[:20_000], *[lines()[20_000]] * 100), ["Accounts by edges received"]),
        ("detect", LEAGUE, [f"{HOSTILE} rose", "Strengths by segment"]),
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
    assert fits_a_phone(page)
