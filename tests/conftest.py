import os
import shutil
import sys

import pytest
from hypothesis import HealthCheck, settings

from tests.support.security import SecuredBroker
from tests.support.warm_up import set_up_process, warm_up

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
    "online": ("model/", "forecast/", "pipeline/", "checkpoint/", "api/", "evaluation/"),
}
"""Files that compile the same programs share a worker. Any other file is a group by itself."""

_LONGEST_FIRST = (
    "online",
    "daemon/test_group",
    "daemon/test_security",
    "daemon/test_forgetting",
    "daemon/test_recovery",
    "daemon/test_time",
    "daemon/test_cluster",
    "batch",
    "docs/test_tutorial",
    "daemon/",
    "kafka/",
    "cli/",
    "",
)
"""The groups that mostly wait for Kafka also start early, while others can use the cores."""


def pytest_addoption(parser):
    parser.addoption("--require-broker", action="store_true", help="fail without Java and Maven")


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("STREAMDEEN_")]:
        del os.environ[name]
    os.environ["XDG_CACHE_HOME"] = str(config.rootpath / ".cache")
    os.environ["TF_NUM_INTRAOP_THREADS"] = "1"  # the workers already share the cores
    set_up_process()


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and compressed bytes hold the time of day."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Put the tests into groups, which the workers take one by one in this order."""

    def group(item):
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
def broker(java, tmp_path_factory):
    with SecuredBroker(tmp_path_factory.mktemp("broker")) as running:
        yield running
