"""A Kafka broker on loopback: Apache Kafka, resolved with Maven, or noida-db, which needs no Java."""

import fcntl
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import closing, suppress
from importlib.resources import files
from pathlib import Path

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from benchmarks.harness.processes import Process, free_port, wait_for

_POM = Path(__file__).parent / "pom.xml"
_LIBRARIES = Path(__file__).parents[2] / "build" / "kafka"


class Broker(Process):
    def __init__(self, command: list[object], folder: Path, port: int) -> None:
        self.address = f"127.0.0.1:{port}"
        super().__init__(command, folder / "broker")

    def start(self) -> None:
        super().start()
        try:
            wait_for(self._answers, "the broker")
        except BaseException:
            self.child.kill()
            raise

    def url(self, topic: str) -> str:
        return f"kafka://{self.address}/{topic}"

    def _answers(self) -> bool:
        if self.child.poll() is not None:
            raise RuntimeError(f"the broker stopped: {self.err[-2000:]}")
        with (
            suppress(KafkaError),
            closing(KafkaAdminClient(bootstrap_servers=self.address, bootstrap_timeout_ms=500)) as admin,
        ):
            return admin.list_topics() is not None
        return False


def noida(folder: Path) -> Broker:
    port = free_port()
    # The package's command is a wrapper that would leave the server running when it is stopped.
    server = Path(str(files("noida_db") / "noida-db"))
    server.chmod(0o755)
    command = [server, "start", "--only", "kafka", "--host", "127.0.0.1", "--kafka-port", port]
    return Broker([*command, "--data-dir", folder / "data"], folder, port)


def _resolve() -> None:
    """Once, even if several tests start brokers at the same time."""
    if not (shutil.which("java") and shutil.which("mvn")):
        raise RuntimeError("Apache Kafka needs Java 17 and Maven")
    _LIBRARIES.mkdir(parents=True, exist_ok=True)
    with (_LIBRARIES / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (_LIBRARIES / "resolved").exists():
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={_LIBRARIES}"]
            subprocess.run(["mvn", "-q", "-B", "-f", str(_POM), *goal], check=True)
            (_LIBRARIES / "resolved").touch()


def apache(folder: Path, listeners: Mapping[str, int] = {}, settings: Mapping[str, object] = {}) -> Broker:
    """`listeners` gives a port to each further security protocol."""
    _resolve()
    ports = {"PLAINTEXT": free_port(), "CONTROLLER": free_port(), **listeners}
    properties = {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{ports['CONTROLLER']}",
        "controller.listener.names": "CONTROLLER",
        "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items()),
        "listener.security.protocol.map": ",".join(
            f"{name}:{name.replace('CONTROLLER', 'PLAINTEXT')}" for name in ports
        ),
        "log.dirs": folder / "data",
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 2,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 2,
        "group.initial.rebalance.delay.ms": 0,
        **settings,
    }
    file = folder / "server.properties"
    file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{_LIBRARIES}/*"]
    java.append("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
    storage = ["kafka.tools.StorageTool", "format", "--cluster-id", "shiftwatch-local-kafka", "--config", str(file)]
    subprocess.run([*java, *storage], check=True, capture_output=True)
    return Broker([*java, "kafka.Kafka", file], folder, ports["PLAINTEXT"])
