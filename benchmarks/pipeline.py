"""The pipeline of compose.yaml as local processes, through to a notification: `make pipeline`."""

import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx

from benchmarks.harness.broker import apache
from benchmarks.harness.processes import SHIFTWATCH, Process, free_port, wait_for
from benchmarks.harness.receiver import Receiver

_CONFIG = Path(__file__).parents[1] / "deploy" / "prometheus"


def program(*names: str) -> str:
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    raise RuntimeError(f"{names[0]} is not installed")


def prometheus(
    folder: Path, address: str, monitor: str, alertmanager: str, rules: str | None = None, token: Path | None = None
) -> Process:
    text = (_CONFIG / "prometheus.yml").read_text().replace("monitor:8750", monitor).replace("5s", "1s")
    if token:
        text = text.replace("# authorization", "authorization").replace("/etc/prometheus/shiftwatch-token", str(token))
    (folder / "prometheus.yml").write_text(text.replace("alertmanager:9093", alertmanager))
    (folder / "rules.yml").write_text(rules or (_CONFIG / "rules.yml").read_text())
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address={address}"]
    return Process([program("prometheus"), *flags], folder / "prometheus")


def alertmanager(folder: Path, address: str, receiver: str) -> Process:
    text = (_CONFIG / "alertmanager.yml").read_text() + f'    webhook_configs: [{{url: "{receiver}"}}]\n'
    (folder / "alertmanager.yml").write_text(text)
    flags = ["--config.file=alertmanager.yml", "--storage.path=alerts", f"--web.listen-address={address}"]
    command = [program("alertmanager", "prometheus-alertmanager"), *flags, "--cluster.listen-address="]
    return Process(command, folder / "alertmanager")


@contextmanager
def pipeline(folder: Path) -> Iterator[tuple[dict[str, str], Receiver]]:
    """Yields the addresses, and the receiver behind Alertmanager."""
    at = {name: f"127.0.0.1:{free_port()}" for name in ("Dashboard", "Prometheus", "Alertmanager")}
    with ExitStack() as stack:
        receiver = stack.enter_context(Receiver())
        stack.enter_context(alertmanager(folder, at["Alertmanager"], receiver.url))
        stack.enter_context(prometheus(folder, at["Prometheus"], at["Dashboard"], at["Alertmanager"]))
        broker = stack.enter_context(apache(folder))
        feed = [
            "directed",
            "--stream",
            "reposts",
            "--events",
            3_600_000,
            "--rate",
            4000,
            "--output",
            broker.url("events"),
        ]
        changes = [f"--change={60_000 + 240_000 * k}:target_share={0.1 * (k % 2 == 0)}" for k in range(14)]
        stack.enter_context(Process([SHIFTWATCH, "simulate", *feed, *changes], folder / "feed"))
        sinks = ["--sink", broker.url("alerts"), "--sink", f"alertmanager+http://{at['Alertmanager']}"]
        watch = [SHIFTWATCH, "watch", broker.url("events"), *sinks, "--listen", at["Dashboard"], "--incident-gap", 30]
        stack.enter_context(Process(watch, folder / "monitor"))
        wait_for(lambda: httpx.get(f"http://{at['Dashboard']}/readyz").is_success, "the monitor")
        yield {name: f"http://{address}" for name, address in at.items()} | {"Alerts": broker.url("alerts")}, receiver


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting. The first time, Maven fetches Apache Kafka.")
    try:
        with (
            suppress(KeyboardInterrupt),
            tempfile.TemporaryDirectory() as folder,
            pipeline(Path(folder)) as (at, receiver),
        ):
            print(*(f"{name}: {address}" for name, address in at.items()), "Ctrl-C stops.", sep="\n", flush=True)
            while True:
                while receiver.taken:
                    for alert in receiver.taken.pop(0).json["alerts"]:
                        print(f"Notified ({alert['status']}): {alert['annotations']['summary']}", flush=True)
                time.sleep(0.2)
    except RuntimeError as error:
        sys.exit(f"Error: {error}. The pipeline needs Java 17, Maven, Prometheus and Alertmanager.")


if __name__ == "__main__":
    main()
