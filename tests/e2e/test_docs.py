"""Blocks marked sh or python are run. Those marked console need a server or an outside service."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.harness.processes import BIN
from docs import write_options
from shiftwatch.monitor.settings import options as settings

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CHANGELOG = ROOT / "CHANGELOG.md"
KINDS = (settings.WatchSettings, settings.ServeSettings, settings.DetectSettings, settings.SimulateSettings)
KINDS += (settings.InspectSettings, settings.SilenceSettings)
FLAGS = {f"--{name.replace('_', '-')}" for kind in KINDS for name in settings.names(kind)} | {"--config"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.name)
def test_the_commands_work(page):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    commands = [["bash", "-eo", "pipefail", "-c", block] for block in blocks(page, "sh")]
    for command in commands + [[sys.executable, "-c", block] for block in blocks(page, "python")]:
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    if page.name == "README.md":
        assert done.stdout.startswith(*blocks(page, "text"))


def test_the_page_of_options_is_current():
    assert PAGES[write_options.PAGE] == write_options.page(), "run `make options`"


def test_every_option_is_documented_and_no_other():
    assert set(re.findall(r"--[a-z-]+[a-z]\b", PAGES[write_options.PAGE])) >= FLAGS
    named = set(re.findall(r"(?<![-|])--[a-z][a-z-]+[a-z](?![a-z-])", "".join(PAGES.values())))
    assert named - FLAGS <= {"--help", "--version"}


def test_every_metric_is_documented():
    names = re.findall(r'_family\(\s*"(\w+)"', (ROOT / "monitor" / "runtime" / "metrics.py").read_text())
    assert len(names) > 10
    assert [name for name in names if f"`{name}`" not in PAGES[ROOT / "docs" / "output.md"]] == []


def test_links_between_pages_lead_somewhere():
    for page, text in (PAGES | {CHANGELOG: CHANGELOG.read_text()}).items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            file = (page.parent / target).resolve() if target else page
            assert file.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(file, ""), re.MULTILINE)
            assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings], (
                page.name,
                anchor,
            )
