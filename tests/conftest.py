import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.security import SecuredBroker
from tests.support.sharing import shared_broker
from tests.support.warm_up import set_up_process, warm_up

# This must precede the import of TensorFlow, which another conftest.py may cause before any hook.
for name in [name for name in os.environ if name.startswith("STREAMDEEN_")]:
    del os.environ[name]
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".cache")
os.environ["TF_NUM_INTRAOP_THREADS"] = "1"  # the workers already share the cores
set_up_process()

settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")

_GROUPS = {
    "batch": (
        "model/test_batch",
        "api/test_fit",
        "api/test_python_docs",
        "cli/test_fit_command",
        "report/test_fit_page",
    ),
    "model/test_host_process": ("model/test_host_process", "model/test_xla_cache"),
    "model": ("model/",),
    "online": (
        "forecast/",
        "pipeline/",
        "checkpoint/",
        "api/",
        "evaluation/",
        "report/",
        "cli/test_inspect",
    ),
}
"""Files that compile the same programs share a worker. Any other file is a group by itself."""

_LONGEST_FIRST = (
    "online",
    "own broker",
    "daemon/test_cluster",
    "daemon/test_group",
    "docs/test_tutorial",
    "daemon/test_security",
    "batch",
    "daemon/",
    "kafka/",
    "model",
    "stream/test_clocks",
    "cli/",
    "ingest/",
    "",
)
"""The groups that mostly wait for Kafka also start early, while others can use the cores."""


def pytest_addoption(parser):
    parser.addoption("--require-broker", action="store_true", help="fail without Java and Maven")


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and compressed bytes hold the time of day."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Put the tests into groups, which the workers take one by one in this order."""

    def group(item):
        if item.get_closest_marker("own_broker"):
            return "own broker"
        file = item.nodeid.removeprefix("tests/").partition(".py")[0]
        return next((name for name, files in _GROUPS.items() if file.startswith(files)), file)

    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: list(map(group(item).startswith, _LONGEST_FIRST)).index(True))
        for item in items:
            item.add_marker(pytest.mark.xdist_group(group(item)))


def pytest_terminal_summary(terminalreporter):
    if any("Apache Kafka" in str(each.longrepr) for each in terminalreporter.getreports("skipped")):
        terminalreporter.write_line("SKIPPED THE BROKER TESTS: they need Java and Maven", red=True)


@pytest.fixture(scope="session", autouse=True)
def _cached_model(request):
    if hasattr(request.config, "workerinput") and "tensorflow" in sys.modules:
        warm_up()


@pytest.fixture(scope="session")
def java(request):
    if missing := [tool for tool in ("java", "mvn") if not shutil.which(tool)]:
        give_up = pytest.fail if request.config.getoption("--require-broker") else pytest.skip
        give_up(f"Apache Kafka cannot run without {' and '.join(missing)}")


@pytest.fixture(scope="session")
def _shared_broker(java, request, tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if hasattr(request.config, "workerinput") else own) / "shared-broker"
    folder.mkdir(exist_ok=True)
    with shared_broker(folder) as running:
        yield running


@pytest.fixture(scope="session")
def _own_broker(java, tmp_path_factory):
    with SecuredBroker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def broker(request):
    """Real Kafka. Other tests are using it at the same time, unless this one has `own_broker`."""
    is_alone = request.node.get_closest_marker("own_broker")
    return request.getfixturevalue("_own_broker" if is_alone else "_shared_broker")
