import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

from streamdeen.cli import startup
from tests.support.security import SecuredBroker

settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")

_ON_THE_FIRST_BROKER = {"test_group", "test_recovery", "test_serving", "test_inputs"}


def pytest_addoption(parser):
    parser.addoption("--require-broker", action="store_true", help="fail without Java and Maven")


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("STREAMDEEN_")]:
        del os.environ[name]
    os.environ["XDG_CACHE_HOME"] = str(config.rootpath / ".cache")
    os.environ["TF_NUM_INTRAOP_THREADS"] = "1"  # the workers already share the cores
    startup.for_any_command()


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and compressed bytes hold the time of day."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Two workers have a broker each. Those tests mostly wait, so a third worker runs the rest."""
    for item in items:
        if "broker" in item.fixturenames:
            group = "first" if item.path.stem in _ON_THE_FIRST_BROKER else "second"
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_terminal_summary(terminalreporter):
    if any("Apache Kafka" in str(each.longrepr) for each in terminalreporter.getreports("skipped")):
        terminalreporter.write_line("SKIPPED THE BROKER TESTS: they need Java and Maven", red=True)


@pytest.fixture(scope="session")
def java(request):
    if missing := [tool for tool in ("java", "mvn") if not shutil.which(tool)]:
        give_up = pytest.fail if request.config.getoption("--require-broker") else pytest.skip
        give_up(f"Apache Kafka cannot run without {' and '.join(missing)}")


@pytest.fixture(scope="session")
def broker(java, tmp_path_factory):
    with SecuredBroker(tmp_path_factory.mktemp("broker")) as running:
        yield running
