import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import pytest

from benchmarks.harness.processes import Process, free_port, wait_for
from tests.conftest import DATA

pytestmark = [pytest.mark.package, pytest.mark.timeout(900)]
ROOT = Path(__file__).parents[2]


def call(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_the_wheel_works_alone_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT, "source", ignore=shutil.ignore_patterns(".*", "build", "__pycache__", "*.egg-info"))
    call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source")
    shutil.rmtree("source")
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"shiftwatch"}
    assert "shiftwatch/py.typed" in names

    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", wheel)
    installed = {package["name"].lower() for package in json.loads(call("env/bin/pip", "list", "--format=json"))}
    assert not installed & {"pytest", "hypothesis", "choix", "noida-db", "playwright", "pandas"}

    command, address = tmp_path / "env/bin/shiftwatch", f"127.0.0.1:{free_port()}"
    with Process([command, "demo", "--listen", address], tmp_path / "demo") as demo:
        wait_for(lambda: "Change in" in demo.out, "an alert", 200)
        assert "Compiling" in demo.err
        assert all(httpx.get(f"http://{address}{path}").is_success for path in ("/", "/static/charts.js", "/plotly.js"))
    if DATA.is_dir():
        higgs = [DATA / "higgs-activity_time.txt.gz", "--columns", "source,target,time,kind", "--where", "kind=RT"]
        assert "Change at 2012-07-04" in call(command, "watch", *higgs)
