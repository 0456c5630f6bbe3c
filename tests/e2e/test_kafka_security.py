import base64
import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from kafka import KafkaAdminClient
from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

from benchmarks.harness import topics
from benchmarks.harness.broker import apache
from benchmarks.harness.processes import free_port, wait_for
from tests.support.commands import Monitor, lines

pytestmark = [pytest.mark.kafka, pytest.mark.apache]
PASSWORD = "correct-horse-battery"
MODULES = "org.apache.kafka.common.security"
BEARER = f'{MODULES}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
PLAIN = f'{MODULES}.plain.PlainLoginModule required user_watcher="{PASSWORD}";'


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder, port = tmp_path_factory.mktemp("secured"), free_port()
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(
        [*request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=folder, check=True, capture_output=True
    )
    (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "cert.pem").read_text())
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "both.pem",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,OAUTHBEARER",
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": BEARER,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": PLAIN,
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{MODULES}.scram.ScramLoginModule required;",
    }
    with apache(folder, {"SASL_SSL": port}, settings) as broker:
        with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
            admin.alter_user_scram_credentials(
                [UserScramCredentialUpsertion("watcher", ScramMechanism.SCRAM_SHA_256, PASSWORD)]
            )
        topics.create(broker, "events")
        topics.produce(broker, "events", lines()[:2500])
        yield broker, f"kafka://127.0.0.1:{port}", folder / "cert.pem"


def monitor(secured, mechanism, password, **more):
    _, address, certificate = secured
    options = {
        "security_protocol": "SASL_SSL",
        "ssl_cafile": certificate,
        "sasl.mechanism": mechanism,
        "sasl_plain_username": "watcher",
        **more,
    }
    flags = [part for name, value in options.items() for part in ("--kafka-option", f"{name}={value}")]
    outputs = ("--sink", f"{address}/alerts-{mechanism}", "--group", mechanism, "--state", "state")
    return Monitor(
        "watch", f"{address}/events", *outputs, *flags, env=os.environ | {"SHIFTWATCH_KAFKA_PASSWORD": password}
    )


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256"])
def test_tls_with_sasl_works_and_the_password_is_stored_nowhere(secured, mechanism):
    with monitor(secured, mechanism, PASSWORD) as running:
        running.wait_for_events(2500)
        wait_for(lambda: topics.values(secured[0], f"alerts-{mechanism}"), "a record")
        shown = running.err + running.get("/metrics").text + running.get("/v1/status").text
    assert PASSWORD not in shown
    assert not any(PASSWORD.encode() in file.read_bytes() for file in Path("state").iterdir())


def test_a_wrong_password_is_named_but_not_shown(secured):
    with monitor(secured, "PLAIN", "not-the-password") as running:
        wait_for(lambda: "SASL" in running.err or "credentials" in running.err, "the complaint")
        assert "not-the-password" not in running.err


def token():
    """Unsigned, which is what Kafka's own validator takes."""
    parts = ({"alg": "none"}, {"sub": "watcher", "iat": int(time.time()) - 5, "exp": int(time.time()) + 600})
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class Tokens(BaseHTTPRequestHandler):
    def do_POST(self):
        form = self.rfile.read(int(self.headers["content-length"]))
        known = self.headers["authorization"] == "Basic " + base64.b64encode(f"watcher:{PASSWORD}".encode()).decode()
        self.send_response(200 if known and b"grant_type=client_credentials" in form else 401)
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token(), "expires_in": 600}).encode())


def test_oauth_by_client_credentials_and_by_a_named_provider(secured, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Tokens) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        given = {
            "sasl.oauthbearer.token.endpoint.url": f"http://127.0.0.1:{server.server_port}",
            "sasl.oauthbearer.client.id": "watcher",
        }
        with monitor(secured, "OAUTHBEARER", PASSWORD, **given) as running:
            running.wait_for_events(2500)
            assert PASSWORD not in running.err
            running.stop()
        server.shutdown()
    Path("provider.py").write_text(f"def token():\n    return {token()!r}\n")
    monkeypatch.setenv("PYTHONPATH", os.getcwd())
    with monitor(secured, "OAUTHBEARER", "unused", sasl_oauth_token_provider="provider:token") as running:
        running.wait_for_events(2500)
        assert "is not replicated" in running.err
