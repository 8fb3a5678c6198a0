"""The commands size their threads by the CPU limit, and no number of threads changes a forecast."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from streamdeen import Forecaster
from tests.support.streams import SMALL, START, WIDTH, teams, write_csv

POOLS = """
import json, os
from streamdeen.arrays import cores
os.sched_getaffinity, cores.cpu_quota = lambda _: range(64), lambda: 2.5
from streamdeen.cli import startup
from streamdeen.settings import Settings
startup.for_any_command()
startup.{}
import numpy, pyarrow, threadpoolctl
print(json.dumps({{
    "blas": max(each["num_threads"] for each in threadpoolctl.threadpool_info()),
    "arrow": pyarrow.cpu_count(),
    "between": int(os.environ["TF_NUM_INTEROP_THREADS"]),
    "within": int(os.environ["TF_NUM_INTRAOP_THREADS"]),
}}))
"""

ON_ONE_CORE = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from streamdeen.cli import main
sys.exit(main())
"""


def python(*arguments, **variables):
    kept = {k: v for k, v in os.environ.items() if not k.endswith(("_THREADS", "_NPROC"))}
    command = [sys.executable, "-c", *arguments]
    done = subprocess.run(command, env=kept | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("call", "variables", "differences"),
    [
        ("for_batch_fit()", {}, {}),
        ("for_forecasting()", {}, {"within": 1}),
        ("for_forecasting()", {"OMP_NUM_THREADS": "5"}, {"arrow": 5, "within": 1}),
    ],
)
def test_the_pools_fit_the_quota_unless_the_user_has_sized_them(call, variables, differences):
    found = json.loads(python(POOLS.format(call), **variables))
    assert found == {"blas": 1, "arrow": 3, "between": 3, "within": 3} | differences


@pytest.fixture(scope="module")
def events():
    """A stream with so many examples that BLAS would split the blend's sums among threads."""
    return teams(windows=4, per_window=3000, size=160)


def learned(events, threads):
    with threadpool_limits(threads):
        forecaster, setting = Forecaster(**SMALL), threadpool_info()
        forecaster.update(events)
        scores = forecaster.score(events["src"], events["dst"].take(np.arange(len(events))[::-1]))
        assert threadpool_info() == setting
    return forecaster.forecast(), scores.tobytes()


def test_the_hosts_blas_threads_change_no_forecast_and_stay_as_they_were(events):
    assert learned(events, 1) == learned(events, 3)


def test_a_command_on_one_core_forecasts_what_a_host_with_many_threads_does(events, tmp_path):
    flags = [f"--{name}={value}" for name, value in SMALL.items()]
    path = write_csv(tmp_path / "events.csv", events)
    lines = python(ON_ONE_CORE, "replay", path, *flags, "--output=-").splitlines()
    messages = [each for each in map(json.loads, lines) if each["type"] == "links"]
    last = [each for each in messages if each["window_start"] == START + 4 * WIDTH]
    assert last == learned(events, 3)[0]
