import logging
import os
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.harness.broker import apache, noida
from benchmarks.harness.receiver import Receiver

settings.register_profile(
    "quick", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

DATA = Path(__file__).parents[2] / "shared" / "data"
APACHE = os.environ.get("TEST_BROKER") == "apache"


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("apache") and not APACHE:
            item.add_marker(pytest.mark.skip(reason="needs Apache Kafka: run make test-kafka"))


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return DATA


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("SHIFTWATCH_")]:
        monkeypatch.delenv(name)


class _Reraise(logging.Handler):
    def emit(self, record):
        if record.exc_info:
            raise record.exc_info[1]


@pytest.fixture(autouse=True)
def _bugs_are_errors(request):
    """The monitor logs a bug in a detector and goes on. A test must not, unless it has planted the bug."""
    logger, handler = logging.getLogger("shiftwatch"), _Reraise()
    if not request.node.get_closest_marker("planted_bug"):
        logger.addHandler(handler)
    yield
    logger.removeHandler(handler)


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    with (apache if APACHE else noida)(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def topic():
    return f"events-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running
