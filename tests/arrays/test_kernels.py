"""The disk cache of compiled kernels, which relies on private parts of Numba, and their log."""

import os
import subprocess
import sys

import numpy as np

from streamdeen.arrays import kernels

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


def test_the_vectorised_logarithm_has_the_precision_of_a_float32():
    values = np.append(np.geomspace(1e-30, 1e30, 1000), np.linspace(0, 3, 1000)).astype(np.float32)
    for offset in (1.0, 0.01):
        found, expected = values.copy(), np.log(values + np.float32(offset), dtype=float) / 2
        kernels.half_logs(found, offset)
        np.testing.assert_allclose(found, expected, rtol=5e-7)
