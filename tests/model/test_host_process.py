"""The library leaves its host's process alone, and the commands set up their own.

The rest of the suite runs with the commands' settings, so each test here starts a new process that
has none of TensorFlow's variables.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.streams import forecast, teams

HOST = """
import json, logging, os
import tensorflow

def describe():
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return dict(os.environ), {
        name: repr((each.level, each.handlers, each.filters, each.propagate, each.disabled))
        for name, each in loggers.items()
        if isinstance(each, logging.Logger)
    }

variables, loggers = describe()
import streamdeen
from streamdeen import Forecaster, fit
variables_after, loggers_after = describe()

# A logger that is new must be unconfigured, or have only the null handler that libraries may add.
blank = {repr((0, handlers, [], True, False)) for handlers in ([], [logging.NullHandler()])}
changed = [
    name
    for name, state in loggers_after.items()
    if (state != loggers[name] if name in loggers else state not in blank)
]

from tests.support.streams import SMALL, teams
forecaster = Forecaster(**SMALL)
windows = forecaster.update(teams())
print(json.dumps({
    "variables": sorted(dict(variables.items() ^ variables_after.items())),
    "loggers": changed,
    "windows": windows,
    "links": forecaster.forecast(),
}))
"""

COMMAND = """
from streamdeen.cli import startup
startup.for_any_command()
from streamdeen.model.backend import tf
double = tf.function(lambda x: 2 * x, jit_compile=True, autograph=False)
for size in range(1, 8):
    double(tf.zeros(size))
"""


def run(program):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    command, root = [sys.executable, "-c", program], Path(__file__).parents[2]
    result = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture(scope="module")
def host():
    return json.loads(run(HOST).stdout)


def test_importing_the_library_changes_no_more_than_importing_tensorflow(host):
    assert host["variables"] == []
    assert host["loggers"] == []


def test_forecasts_do_not_depend_on_the_commands_settings(host):
    expected = forecast(teams())
    assert host["windows"] == [each for each in expected if each["type"] == "window"]
    assert host["links"] == expected[-1 - host["windows"][-1]["vertices"] : -1]


def test_a_command_hears_nothing_from_tensorflow_even_when_it_compiles_often():
    assert run(COMMAND).stderr == ""
