"""released.json lists the names that the last release's manual showed, less those that CHANGELOG.md withdraws."""

import inspect
import json
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import shiftwatch
from tests.support.commands import Monitor, lines, run, written

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_there(command):
    offered = re.findall(r"(?:^  |, )(--[a-z-]+)", run(command, "--help").stdout, re.MULTILINE)
    assert set(RELEASED["flags"][command]) <= set(offered)


@pytest.mark.parametrize("name", RELEASED["schemas"])
def test_every_field_is_still_there(name):
    schema = json.loads(run("schema", name).stdout)
    kinds = schema.get("$defs", {"DeadLetter": schema})
    for kind, fields in RELEASED["schemas"][name].items():
        assert set(fields) <= kinds[kind]["properties"].keys()


def test_every_route_and_metric_is_still_there():
    with Monitor("serve") as monitor:
        monitor.post(b"\n".join(lines()))
        paths = monitor.get("/openapi.json").json()["paths"]
        for method, path, *parameters in map(str.split, RELEASED["routes"]):
            assert set(parameters) <= {p["name"] for p in paths[path][method.lower()].get("parameters", ())}
        (stream,) = monitor.get("/v1/streams").json()["streams"]
        fields = "name model events rate changepoints evidence_ratio dispersion estimates leader last_change"
        assert set(fields.split()) <= stream.keys()
        assert monitor.get(f"/alerts/{stream['last_change']['id']}").is_success
        fields = "trouble lag rejected misread doubts timing failed_detectors sinks limits"
        assert set(fields.split()) <= monitor.get("/v1/status").json().keys()
        families = {family.name: family for family in text_string_to_metric_families(monitor.get("/metrics").text)}
    for name, labels in RELEASED["metrics"].items():
        samples = families[f"shiftwatch_{name}".removesuffix("_total")].samples
        assert samples or name == "consumer_lag"
        assert all(sorted(sample.labels) == sorted(labels) for sample in samples)


def test_the_python_functions_keep_their_arguments_and_results():
    arguments = {"detect": "data model method changes", "fit": "data model method"}
    arguments["simulate"] = "model events start changes teams seed"
    arguments["report"] = "result data"
    assert {"Detection", "Fitted", "Monitor", "Record"} <= set(dir(shiftwatch))
    assert {"update", "tick", "finish", "report", "save", "load"} <= set(dir(shiftwatch.Monitor))
    for name, names in arguments.items():
        assert list(inspect.signature(getattr(shiftwatch, name)).parameters)[: len(names.split())] == names.split()
    found = shiftwatch.detect(written(lines()))
    assert {"stream", "model", "method", "events", "warnings", "segments", "changepoints"} <= found.keys()
    fields = "index interval time interval_time p_value signals drivers top_accounts summary"
    assert set(fields.split()) <= found["changepoints"][0].keys()
