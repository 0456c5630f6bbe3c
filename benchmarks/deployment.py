"""Checks the deployment files without a container engine: `make check-deploy`. It must run as root.

The Dockerfile's steps run in a Debian root from debootstrap, whose own Python stands in for that of the base image. The
manifests go to a Kubernetes API server that has no nodes, so no pod starts.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from benchmarks.harness.processes import Process, free_port, wait_for
from benchmarks.pipeline import program

ROOT = Path(__file__).parents[1]
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_HOST_FILES = ("/etc/resolv.conf", "/etc/hosts", "/etc/pip.conf", "/etc/ssl/certs")
"""What pip needs from this machine to reach its packages."""


def _run(command: list[object], **options: object) -> str:
    done = subprocess.run(list(map(str, command)), text=True, capture_output=True, **options)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(done.args)[-300:]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout + done.stderr


class Stage:
    """A stage of the Dockerfile: a root, and the settings that its instructions have made."""

    def __init__(self, base: Path, root: Path) -> None:
        _run(["cp", "-a", base, root])
        self.root, self.variables, self.user, self.folder = root, {"PATH": _PATH}, "0", "/"

    def command(self, *mounts: str, variables: dict[str, str] | None = None) -> list[object]:
        """The start of a command that runs in the stage as its user."""
        settings = [f"{name}={value}" for name, value in (self.variables | (variables or {})).items()]
        inside = ["--dev", "/dev", "--proc", "/proc", "--chdir", self.folder, "--die-with-parent"]
        user = ["setpriv", f"--reuid={self.user}", f"--regid={self.user}", "--clear-groups"]
        home = "/root" if self.user == "0" else self.folder
        return [program("bwrap"), *mounts, *inside, *user, "env", "-i", f"HOME={home}", *settings]

    def follow(self, instruction: str, rest: str, stages: dict[str, "Stage"]) -> None:
        if instruction == "RUN":
            host = [word for path in _HOST_FILES for word in ("--ro-bind-try", path, path)]
            packages = {n: v for n, v in os.environ.items() if n.startswith("PIP_") or n.lower().endswith("_proxy")}
            _run([*self.command("--bind", str(self.root), "/", *host, variables=packages), "sh", "-c", rest])
        elif instruction == "COPY":
            *sources, target = rest.split()
            origin = stages[sources.pop(0).removeprefix("--from=")].root if rest.startswith("--from") else ROOT
            for source in (origin / source.lstrip("/") for source in sources):
                place = self.root / target.lstrip("/") / (source.name if target.endswith("/") else "")
                place.parent.mkdir(parents=True, exist_ok=True)
                _run(["cp", "-a", source, place])
                for compiled in list(place.rglob("__pycache__")) if origin == ROOT else ():
                    shutil.rmtree(compiled)
        elif instruction == "ENV":
            self.variables |= dict(pair.replace("$PATH", self.variables["PATH"]).split("=", 1) for pair in rest.split())
        elif instruction == "USER":
            self.user = rest
        elif instruction == "WORKDIR":
            self.folder = rest
        elif instruction not in ("EXPOSE", "ENTRYPOINT", "CMD"):
            raise RuntimeError(f"the Dockerfile has {instruction}, which this check cannot follow")


def built_image(folder: Path) -> Stage:
    packages = "--include=python3-venv,python-is-python3,ca-certificates"
    _run([program("debootstrap"), "--variant=minbase", packages, "bookworm", base := folder / "base", *_mirror()])
    stages: dict[str, Stage] = {}
    for line in (ROOT / "deploy" / "Dockerfile").read_text().splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "FROM":
            stage = stages[rest.split()[-1]] = Stage(base, folder / f"stage-{len(stages)}")
        elif line and not line.startswith("#"):
            print(line, flush=True)
            stage.follow(instruction, rest, stages)
    return stage


def _mirror() -> list[str]:
    return [mirror] if (mirror := os.environ.get("DEBIAN_MIRROR")) else []


def check_image(folder: Path) -> None:
    """Serves from a root in which only the state's folder is writable, and then watches stdin with none at all."""
    image, address = built_image(folder), f"127.0.0.1:{free_port()}"
    read_only = ["--ro-bind", str(image.root), "/"]
    _run([*image.command(*read_only), "python", "-c", "import shiftwatch.connectors.kafka.schema_registry"])
    simulate = ["shiftwatch", "simulate", "directed", "--events", 40_000, "--change", "25000:target_share=0.2"]
    events = subprocess.run(list(map(str, [*image.command(*read_only), *simulate])), capture_output=True).stdout
    began, state = time.monotonic(), ["--perms", "1777", "--tmpfs", "/mnt"]
    serve = [*image.command(*read_only, *state), "shiftwatch", "serve", "--state", "/mnt/state", "--listen", address]
    with Process(serve, folder / "serve") as monitor:
        wait_for(lambda: httpx.get(f"http://{address}/readyz").is_success, "the image to be ready", 60)
        httpx.post(f"http://{address}/v1/events", content=events, timeout=100).raise_for_status()
        wait_for(lambda: httpx.get(f"http://{address}/v1/alerts").json()["alerts"], "an alert", 30)
        seconds, log = time.monotonic() - began, monitor.err
    log += _run([*image.command(*read_only), "shiftwatch", "watch", "-", "--listen", "off"], input=events.decode())
    if "Compiling" in log or "taking off" not in log:
        raise RuntimeError(f"the image compiled again, or raised no alert:\n{log}")
    print(f"As user {image.user} on a read-only root, it gave its first alert {seconds:.1f} s after starting.")


def check_manifests(folder: Path) -> None:
    """Applies the manifests under the restricted pod security level. Any warning is an error."""
    clients, peers, port = (free_port() for _ in range(3))
    store, key, tokens = f"http://127.0.0.1:{clients}", folder / "key.pem", folder / "tokens.csv"
    _run([program("openssl"), "genrsa", "-out", key, 2048])
    tokens.write_text(f"{(token := os.urandom(16).hex())},admin,1,system:masters\n")
    etcd = [program("etcd"), f"--listen-client-urls={store}", f"--advertise-client-urls={store}"]
    server = [program("kube-apiserver"), f"--etcd-servers={store}", f"--cert-dir={folder}", f"--secure-port={port}"]
    server += ["--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"]
    server += [f"--token-auth-file={tokens}", "--service-account-issuer=https://kubernetes.default.svc"]
    server += [f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"]
    kubectl = [program("kubectl"), f"--server=https://127.0.0.1:{port}", f"--token={token}", "--namespace=shiftwatch"]
    kubectl += [
        f"--certificate-authority={folder}/apiserver.crt",
        f"--cache-dir={folder}/cache",
        "--warnings-as-errors",
    ]
    with (
        Process([*etcd, f"--listen-peer-urls=http://127.0.0.1:{peers}"], folder / "etcd"),
        Process(server, folder / "kubernetes"),
    ):
        ready = [*kubectl, "get", "--raw=/readyz"]
        wait_for(lambda: not subprocess.run(ready, capture_output=True).returncode, "the API server", 120)
        _run([*kubectl, "create", "namespace", "shiftwatch"])
        levels = (f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn"))
        _run([*kubectl, "label", "namespace", "shiftwatch", *levels])
        print(_run([*kubectl, "apply", "--validate=strict", "-f", ROOT / "deploy" / "kubernetes"]), end="")


def main() -> None:
    checks = {"manifests": check_manifests, "image": check_image}
    try:
        for name in sys.argv[1:] or checks:
            with tempfile.TemporaryDirectory(prefix="shiftwatch-deploy-") as folder:
                checks[name](Path(folder))
    except RuntimeError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
