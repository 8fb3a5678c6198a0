"""The disk cache of XLA programs is reused, repairs itself, and is optional."""

import os
import subprocess
import sys

from streamdeen.model import xla_cache

PROGRAM = """
from streamdeen.cli import startup
from streamdeen.model import xla_cache
startup.for_any_command()
xla_cache.enable()
import numpy
from streamdeen.model.backend import compiled
print(float(compiled(lambda x: 2 * x)(numpy.float32(21))))
"""


def test_a_program_is_kept_for_the_next_run_and_a_damaged_file_is_replaced(tmp_path):
    home = tmp_path / 'my "own" cache'

    def run():
        environment = os.environ | {"XDG_CACHE_HOME": str(home), "TF_XLA_FLAGS": ""}
        output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
        (file,) = home.rglob("*.pb")
        return float(output), file, file.stat().st_mtime_ns

    answer, file, _ = first = run()
    assert (answer, run()) == (42, first)
    file.write_bytes(file.read_bytes()[:100])
    assert run()[0] == 42


TRACED = """
import sys
from streamdeen.cli import startup
startup.for_any_command()
startup.for_forecasting()
import numpy
import streamdeen.cli.summary, streamdeen.daemon.loop, streamdeen.report.series
from streamdeen.model.online import blocks
states = blocks.Blocks((2, 3, 1), blocks.Process(*numpy.ones((3, 1, 1), "f4")), None)
print(states.newest()._priors.sum(), "tensorflow.python.ops.linalg_ops" in sys.modules)
"""


def test_a_kept_trace_needs_only_the_core_of_tensorflow_and_a_damaged_one_is_replaced(tmp_path):
    def run():
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TF_XLA_FLAGS": ""}
        return subprocess.check_output([sys.executable, "-c", TRACED], env=environment).split()

    answer, has_traced = run()
    assert (has_traced, run()) == (b"True", [answer, b"False"])
    (file,) = tmp_path.rglob("*.trace")
    file.write_bytes(file.read_bytes()[:-1])
    assert run() == [answer, b"True"]


def test_a_cache_that_cannot_be_made_stays_off(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setenv("TF_XLA_FLAGS", "")
    xla_cache.enable()
    assert not os.environ["TF_XLA_FLAGS"]
