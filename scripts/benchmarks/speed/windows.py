"""Whole windows of made-up networks: fit, forecast, encode and checkpoint. Each has a process."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa

from benchmarks.paper.report import show
from streamdeen import messages
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import Store
from streamdeen.model import sweeps
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, make_events
from streamdeen.stream.formats import MSGPACK
from streamdeen.updater import Updater

SETTINGS = Settings(window=100)


class Case(NamedTuple):
    vertices: int
    hub: bool = False  # one more vertex, which meets all the others in every window


def window(number: int, case: Case) -> Events:
    """Two events for each vertex. Activity is uneven, and nine ties in ten are local."""
    size, random = case.vertices, np.random.default_rng(number)
    activity = np.random.default_rng(0).lognormal(size=size)
    src, far = random.choice(size, (2, 2 * size), p=activity / activity.sum())
    near = (src + random.geometric(0.05, len(src)) * random.choice([-1, 1], len(src))) % size
    dst = np.where(random.random(len(src)) < 0.1, far, near)
    if case.hub:
        src[:size], dst[:size] = size, np.arange(size)
    ends = [pa.array(each).cast(pa.large_string()) for each in (src, dst)]
    return make_events(ends[0], ends[1], SETTINGS.window * (number + random.random(len(src))))


def measure(case: Case) -> list[str]:
    """The first window after all slots are full and the sweeps are compiled."""
    updater, real, fits = Updater(SETTINGS), sweeps.fit, []

    def timed(*given: Any) -> Any:
        began, fit = time.perf_counter(), real(*given)
        fit.elbo.numpy()
        fits.append(time.perf_counter() - began)
        return fit

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(sweeps, "fit", timed):
        store = Store(Path(folder))
        for number in range(SETTINGS.lag + 1):
            events, began = window(number, case), time.perf_counter()
            updater.add(events)
            (update,) = updater.advance(SETTINGS.window * (number + 1))
            messages.records(update, SETTINGS, MSGPACK, per_record=1)
            size = store.size(store.save(Checkpoint(updater.snapshot(), {})))
            seconds = time.perf_counter() - began
    return [
        f"{case.vertices:,}{' and a hub' * case.hub}",
        f"{len(events):,}",
        f"{seconds:.2f}",
        f"{fits[-1]:.2f}",
        f"{seconds / fits[-1]:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f}",
        f"{size / 2**20:.0f}",
    ]


def run() -> None:
    cases = [Case(1000), Case(10_000), Case(100_000), Case(100_000, hub=True)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(measure, cases, chunksize=1)
    heads = [
        "vertices",
        "events",
        "seconds",
        "of them sweeps",
        "ratio",
        "peak GiB",
        "checkpoint MiB",
    ]
    show("One whole window, with the default settings.", heads, rows)
