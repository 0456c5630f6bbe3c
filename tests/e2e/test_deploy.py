import itertools
import json
import re
import subprocess
import time
import tomllib
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import yaml

from benchmarks import pipeline
from benchmarks.harness.processes import free_port, wait_for
from shiftwatch.monitor.settings import options as settings
from shiftwatch.monitor.settings import wiring
from tests.support.commands import Monitor, lines, run, written

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana" / "shiftwatch.json").read_text())
MANIFESTS = list(yaml.safe_load_all((DEPLOY / "kubernetes" / "shiftwatch.yaml").read_text()))


def tool(*names):
    try:
        return pipeline.program(*names)
    except RuntimeError as error:
        pytest.skip(str(error))


def query(prometheus, expression):
    return (
        httpx.get(f"{prometheus}/api/v1/query", params={"query": expression})
        .raise_for_status()
        .json()["data"]["result"]
    )


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config prometheus.yml",
        "promtool check config --syntax-only kubernetes.yml",
        "promtool test rules rules.test.yml",
        "amtool check-config alertmanager.yml",
    ],
)
def test_prometheus_and_alertmanager_accept_their_files(command):
    name, *arguments = command.split()
    done = subprocess.run([tool(name), *arguments], cwd=DEPLOY / "prometheus", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_docker_accepts_the_compose_file():
    if subprocess.run([tool("docker"), "compose", "version"], capture_output=True).returncode:
        pytest.skip("docker compose is not installed")
    assert subprocess.run(["docker", "compose", "-f", DEPLOY / "compose.yaml", "config", "--quiet"]).returncode == 0


def test_compose_publishes_on_loopback_only_and_uses_real_settings():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert {port.split(":")[0] for service in services.values() for port in service.get("ports", [])} == {"127.0.0.1"}
    variables = services["monitor"]["environment"]
    assert len(settings.load(settings.WatchSettings, {}, variables, None).model_fields_set) == len(variables)
    assert (
        "Planted changes: target_share=0.1"
        in run(*services["feed"]["command"].split(), "--output", "x.txt", status=2).stderr
    )


def test_the_kubernetes_manifests_fit_the_schema_and_their_settings_load():
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.31", strict=True)
    Path("settings.toml").write_text(MANIFESTS[0]["data"]["shiftwatch.toml"])
    loaded = settings.load(settings.WatchSettings, {}, {}, Path("settings.toml"))
    assert (loaded.listen, loaded.forget_after, loaded.max_metric_streams) == ("0.0.0.0:8750", "7d", 100)
    assert loaded.public_url
    (container,) = MANIFESTS[2]["spec"]["template"]["spec"]["containers"]
    assert (container["securityContext"]["readOnlyRootFilesystem"], MANIFESTS[3]["kind"]) == (True, "NetworkPolicy")


def test_the_example_configuration_loads_whole():
    file = DEPLOY / "shiftwatch.toml"
    loaded = settings.load(settings.WatchSettings, {}, {}, file)
    assert len(loaded.model_fields_set) == len(tomllib.loads(file.read_text()))
    assert wiring.kafka_options(loaded)["security_protocol"] == "SASL_SSL"
    assert ("source", "user.id") in wiring.reading(loaded).mapping


def test_every_grafana_query_has_data_in_a_prometheus_that_scrapes_the_demo(tmp_path):
    tool("prometheus")
    address = f"127.0.0.1:{free_port()}"
    targets = [target for panel in DASHBOARD["panels"] for target in panel["targets"]] + DASHBOARD["annotations"][
        "list"
    ]
    monitor = f"127.0.0.1:{free_port()}"
    with pipeline.prometheus(tmp_path, address, monitor, f"127.0.0.1:{free_port()}"):
        wait_for(
            lambda: httpx.get(f"http://{address}/-/ready").is_success and query(f"http://{address}", "up"), "Prometheus"
        )
        with Monitor("demo", listen=monitor):
            for target in targets:
                expression = target["expr"].replace("$stream", ".*").replace("$__rate_interval", "20s")
                expression = expression.replace("offset 1m", "offset 5s")
                assert wait_for(lambda expression=expression: query(f"http://{address}", expression), expression)


def test_old_history_reaches_a_receiver_behind_the_real_alertmanager(tmp_path, receiver):
    tool("alertmanager", "prometheus-alertmanager")
    address = f"127.0.0.1:{free_port()}"
    with pipeline.alertmanager(tmp_path, address, receiver.url):
        run(
            "watch",
            written(lines()),
            "--sink",
            f"alertmanager+http://{address}",
            "--public-url",
            "https://watch.example",
        )
        (alert,) = wait_for(lambda: receiver.taken, "the notification")[0].json["alerts"]
    assert (alert["status"], alert["labels"]["alertname"]) == ("firing", "ShiftwatchChangepoint")
    assert alert["annotations"]["summary"].startswith("Attention concentrated")
    assert alert["generatorURL"].startswith("https://watch.example/alerts/")


@pytest.mark.kafka
@pytest.mark.apache
def test_the_local_pipeline_runs_through_to_a_notification(tmp_path):
    tool("prometheus")
    with pipeline.pipeline(tmp_path) as (addresses, receiver):
        (alert,) = wait_for(lambda: receiver.taken, "the notification")[0].json["alerts"]
        assert (alert["labels"]["kind"], "is taking off" in alert["annotations"]["summary"]) == ("take-off", True)
        assert httpx.get(alert["generatorURL"]).is_success
        assert query(addresses["Prometheus"], 'shiftwatch_estimate{stream="reposts", parameter="delta_in"}')


def test_a_passing_event_fires_and_is_resolved_in_the_real_alertmanager(tmp_path, receiver):
    tool("alertmanager", "prometheus-alertmanager")
    address, events = f"127.0.0.1:{free_port()}", lines(change="25000:target_share=0.3 28000:target_share=0")

    def firing():
        return httpx.get(f"http://{address}/api/v2/alerts").json()

    sinks = ["--sink", f"alertmanager+http://{address}", "--sink", f"pagerduty+http://KEY@{receiver.address}"]
    with pipeline.alertmanager(tmp_path, address, receiver.url + "/notified"), Monitor("serve", *sinks) as monitor:
        monitor.post(b"\n".join(events[:26_000]))
        (alert,) = wait_for(firing, "the alert")
        assert alert["startsAt"] <= alert["updatedAt"]
        monitor.post(b"\n".join(events[26_000:]))
        wait_for(lambda: not firing(), "its end")
        monitor.wait_for_deliveries()
    paged = [(post.json["event_action"], post.json["dedup_key"]) for post in receiver.taken if "enqueue" in post.path]
    assert paged == [("trigger", alert["labels"]["incident"]), ("resolve", alert["labels"]["incident"])]


@pytest.mark.long
def test_the_rules_are_quiet_while_hashtags_come_and_go_and_say_once_that_the_feed_has_stopped(tmp_path, receiver):
    """A minute in the rules is half a second here."""
    tool("prometheus"), tool("alertmanager", "prometheus-alertmanager")
    prometheus, alertmanager = (f"127.0.0.1:{free_port()}" for _ in range(2))
    rules = (DEPLOY / "prometheus" / "rules.yml").read_text().replace("> 600", "> 5").replace("< 600", "< 5")
    # ShiftwatchDown keeps its two minutes, since it is pending until the first scrape.
    rules = re.sub(r"\b(?!2m)(\d+)m\b", lambda found: f"{max(int(found[1]) // 2, 1)}s", rules)
    with (
        Monitor("serve", "--forget-after", "1h", "--max-history", 10, "--max-metric-streams", 100) as monitor,
        pipeline.alertmanager(tmp_path, alertmanager, receiver.url),
        pipeline.prometheus(tmp_path, prometheus, monitor.url.removeprefix("http://"), alertmanager, rules),
    ):

        def watched_long_enough():
            tag, now = next(tags), int(time.time())
            events = ({"source": k, "target": k % 7, "stream": f"tag-{tag}", "time": now + 60 * tag} for k in range(40))
            monitor.post("\n".join(map(json.dumps, events))).raise_for_status()
            return tag >= 70 and query(f"http://{prometheus}", "count_over_time(shiftwatch_ready[1m]) > 14")

        tags = itertools.count()
        wait_for(watched_long_enough, "Prometheus to watch the feed")
        assert query(f"http://{prometheus}", 'last_over_time(ALERTS{alertstate="firing"}[5m])') == []
        (alert,) = wait_for(lambda: receiver.taken, "the notification")[0].json["alerts"]
        assert alert["labels"]["alertname"] == "ShiftwatchFeedStopped"
        assert len(httpx.get(f"http://{alertmanager}/api/v2/alerts").json()) == 1


def test_prometheus_scrapes_with_the_read_token_as_the_configuration_says(tmp_path):
    tool("prometheus")
    address = f"127.0.0.1:{free_port()}"
    Path("token").write_text("look")
    with Monitor("serve", "--token", "all", "--read-token", "look") as monitor:
        scraped = monitor.url.removeprefix("http://")
        with pipeline.prometheus(tmp_path, address, scraped, f"127.0.0.1:{free_port()}", token=tmp_path / "token"):
            wait_for(lambda: httpx.get(f"http://{address}/-/ready").is_success, "Prometheus")
            assert wait_for(lambda: query(f"http://{address}", "shiftwatch_ready"), "a scrape")


def test_the_grafana_annotations_mark_a_change_once_at_the_default_scrape_interval():
    (annotation,) = DASHBOARD["annotations"]["list"]
    expression = annotation["expr"].replace("$stream", ".*")
    marked = {"labels": '{stream="a"}', "value": 1}
    cases = [
        {"expr": expression, "eval_time": f"{minute}m30s", "exp_samples": [marked] * (minute == 4)}
        for minute in range(9)
    ]
    series = [{"series": 'shiftwatch_changepoints_total{stream="a", instance="one"}', "values": "0 0 0 0 1 1 1 1 1"}]
    Path("test.yml").write_text(
        yaml.safe_dump({"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": cases}]})
    )
    done = subprocess.run([tool("promtool"), "test", "rules", "test.yml"], capture_output=True, text=True)
    assert (done.returncode, annotation["step"]) == (0, "1m"), done.stdout + done.stderr


def test_grafana_takes_rates_over_several_scrapes_at_the_default_interval():
    rates = [target for panel in DASHBOARD["panels"] for target in panel["targets"] if "[" in target["expr"]]
    assert {(target.get("interval"), "[$__rate_interval]" in target["expr"]) for target in rates} == {("1m", True)}
