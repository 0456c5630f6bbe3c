"""A Kafka broker on loopback: Apache Kafka, resolved with Maven, or noida-db, which needs no Java."""

import fcntl
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from importlib.resources import files
from pathlib import Path

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from benchmarks.harness.processes import Process, free_port, wait_for
from benchmarks.harness.proxy import Proxy

_POM = Path(__file__).parent / "pom.xml"
_LIBRARIES = Path(__file__).parents[2] / "build" / "kafka"
_JAVA = [
    "java",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-cp",
    f"{_LIBRARIES}/*",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
]
_COMMON: dict[str, object] = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.num.partitions": 2,
    "group.initial.rebalance.delay.ms": 0,
}


class Broker(Process):
    replicas = 1

    def __init__(self, command: list[object], folder: Path, port: int, patient: bool = True) -> None:
        """One of a cluster cannot answer until others are up, so at first it is not waited for."""
        self.patient = patient
        self.address = f"127.0.0.1:{port}"
        super().__init__(command, folder / "broker")

    def start(self) -> None:
        super().start()
        try:
            wait_for(lambda: not self.patient or self._answers(), "the broker")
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
    properties = _COMMON | {
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{ports['CONTROLLER']}",
        "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items()),
        "listener.security.protocol.map": ",".join(
            f"{name}:{name.replace('CONTROLLER', 'PLAINTEXT')}" for name in ports
        ),
        "log.dirs": folder / "data",
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        **settings,
    }
    return Broker(_formatted(folder, properties), folder, ports["PLAINTEXT"])


def _formatted(folder: Path, properties: Mapping[str, object]) -> list[object]:
    """The command that starts it."""
    file = folder / "server.properties"
    file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    storage = ["kafka.tools.StorageTool", "format", "--cluster-id", "shiftwatch-local-kafka", "--config", str(file)]
    subprocess.run([*_JAVA, *storage], check=True, capture_output=True)
    return [*_JAVA, "kafka.Kafka", file]


def set_quota(broker: "Broker | Replicated", client: str, bytes_a_second: int) -> None:
    rates = ",".join(f"{side}_byte_rate={bytes_a_second}" for side in ("producer", "consumer"))
    change = ["--alter", "--entity-type", "clients", "--entity-name", client, "--add-config", rates]
    subprocess.run(
        [*_JAVA, "kafka.admin.ConfigCommand", "--bootstrap-server", broker.address, *change],
        check=True,
        capture_output=True,
    )


class Replicated(ExitStack):
    """Three brokers that each hold every partition. Clients reach them only through a proxy."""

    replicas = 3

    def __init__(self, folder: Path, round_trip: float) -> None:
        super().__init__()
        _resolve()
        nodes = {k: {name: free_port() for name in ("OUTER", "CLIENT", "INNER", "CONTROLLER")} for k in (1, 2, 3)}
        self.address = ",".join(f"127.0.0.1:{ports['OUTER']}" for ports in nodes.values())
        with ExitStack() as stack:
            self.proxy = stack.enter_context(
                Proxy({ports["OUTER"]: ports["CLIENT"] for ports in nodes.values()}, round_trip)
            )
            self.brokers = [stack.enter_context(_member(folder / f"node-{k}", k, nodes)) for k in nodes]
            for broker in self.brokers:
                wait_for(broker._answers, "a broker")
                broker.patient = True
            self.push(stack.pop_all())

    def url(self, topic: str) -> str:
        return f"kafka://{self.address}/{topic}"


def _member(folder: Path, node: int, nodes: Mapping[int, Mapping[str, int]]) -> Broker:
    folder.mkdir()
    ports = nodes[node]
    properties = _COMMON | {
        "node.id": node,
        "controller.quorum.voters": ",".join(f"{k}@127.0.0.1:{own['CONTROLLER']}" for k, own in nodes.items()),
        "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items() if name != "OUTER"),
        "advertised.listeners": f"CLIENT://127.0.0.1:{ports['OUTER']},INNER://127.0.0.1:{ports['INNER']}",
        "listener.security.protocol.map": "CLIENT:PLAINTEXT,INNER:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "INNER",
        "log.dirs": folder / "data",
        **dict.fromkeys(
            (f"{kind}.replication.factor" for kind in ("default", "offsets.topic", "transaction.state.log")), 3
        ),
        **dict.fromkeys(("min.insync.replicas", "transaction.state.log.min.isr"), 2),
    }
    return Broker(_formatted(folder, properties), folder, ports["OUTER"], patient=False)
