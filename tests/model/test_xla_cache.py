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


def test_a_cache_that_cannot_be_made_stays_off(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setenv("TF_XLA_FLAGS", "")
    xla_cache.enable()
    assert not os.environ["TF_XLA_FLAGS"]
