"""The disk cache of compiled kernels, which relies on private parts of Numba."""

import os
import subprocess
import sys

PROGRAM = """
from streamdeen.arrays.kernels import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_for_the_next_run_and_a_damaged_file_is_replaced(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run():
        """Run the program afresh, and return its result and its number of cache hits."""
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run() == ["42", "0"]
    for file in (tmp_path / "cache").rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert [run(), run()] == [["42", "0"], ["42", "1"]]
