"""Time whole windows of synthetic networks: the fit, forecast, encoding and checkpoint.

Each case runs in a process of its own, so that its peak memory can be measured.
"""

import multiprocessing
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa

from benchmarks.tables import show
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import startup
from streamdeen.model.online import inference
from streamdeen.model.online.dormancy import MAX_DEFERRED_SLOTS
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, make_events
from streamdeen.stream.serialization import MSGPACK

SETTINGS = Settings(window=100)
_WARM_UP = SETTINGS.lag + 1
"""After this many windows every slot is full, and vertices seen only in the first are dormant."""
_WINDOWS = _WARM_UP + MAX_DEFERRED_SLOTS
"""Enough windows for the mean to cover one whole cycle of deferred updates."""


class Case(NamedTuple):
    vertices: int
    events: int
    dormant: int = 0  # more vertices, with an event each in the first window and none after it
    hub: bool = False  # one more vertex, which meets all the others in every window
    windows: int = _WINDOWS

    def __str__(self) -> str:
        dormant = f" and {self.dormant:,} dormant" if self.dormant else ""
        return f"{self.vertices:,}{dormant}{' and a hub' * self.hub}, {self.windows} windows"


class Cost(NamedTuple):
    seconds: float
    sweeps: float
    written: float  # bytes that a checkpoint added to the disk
    size: float  # bytes in the whole checkpoint
    peak: float  # the process's peak memory so far, in bytes


def window(number: int, case: Case) -> Events:
    """Make one window's events. Activity is uneven, and nine in ten join nearby vertices."""
    size, random = case.vertices, np.random.default_rng(number)
    activity = np.random.default_rng(0).lognormal(size=size)
    src = random.choice(size, case.events, p=activity / activity.sum())
    if number == 0:
        src = np.append(src, size + np.arange(case.dormant))
    far = random.choice(size, len(src), p=activity / activity.sum())
    near = src + random.geometric(0.05, len(src)) * random.choice([-1, 1], len(src))
    near = np.where(src < size, near % size, size + (near - size) % max(case.dormant, 1))
    dst = np.where(random.random(len(src)) < 0.1, far, near)
    if case.hub:
        src[:size], dst[:size] = size, np.arange(size)
    ends = [pa.array(each).cast(pa.large_string()) for each in (src, dst)]
    return make_events(ends[0], ends[1], SETTINGS.grid.width * (number + random.random(len(src))))


def costs(case: Case) -> Iterator[Cost]:
    """Yield the cost of each window. The last update stays in memory meanwhile, as in real use."""
    startup.for_any_command()
    startup.for_forecasting(SETTINGS)
    updater, fit, fits, previous = Updater(SETTINGS), inference.fit_open_slots, [], None

    def timed(*given: Any) -> inference.OnlineFit:
        began, result = time.perf_counter(), fit(*given)
        fits.append(time.perf_counter() - began)
        return result

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(inference, "fit_open_slots", timed),
    ):
        store = CheckpointStore(Path(folder))
        for number in range(case.windows):
            events, began, before = window(number, case), time.perf_counter(), _bytes_written()
            updater.add(events)
            (update,) = updater.advance(SETTINGS.grid.width * (number + 1))
            messages.records(update, SETTINGS, MSGPACK, per_record=1)
            name = store.save(Checkpoint(updater.snapshot(), {}))
            store.prune(name, previous)
            seconds, previous = time.perf_counter() - began, name
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
            yield Cost(seconds, fits[-1], _bytes_written() - before, store.size(name), peak)


_own: Iterator[Cost]
"""The windows of this process's case."""


def _begin(case: Case) -> None:
    global _own
    _own = costs(case)


def _next() -> Cost | None:
    return next(_own, None)


def measure(cases: list[Case]) -> dict[Case, Cost]:
    """The cases take turns, a window each, so that a slow spell of the machine falls on all."""
    spawn, found = multiprocessing.get_context("spawn"), defaultdict(list)
    with ExitStack() as stack:
        pools = {case: stack.enter_context(spawn.Pool(1, _begin, [case])) for case in cases}
        for _ in range(1 + max(case.windows for case in cases)):  # the last turn tidies up
            for case, pool in pools.items():
                if cost := pool.apply(_next):
                    found[case].append(cost)
    return {
        case: Cost(*np.mean(each[_WARM_UP:], axis=0))._replace(peak=each[-1].peak)
        for case, each in found.items()
    }


def sizes() -> None:
    small, large = Case(10_000, 20_000), Case(100_000, 200_000)
    dormant, hub = large._replace(dormant=900_000), large._replace(hub=True, windows=8)
    found = _shown([Case(1000, 2000), small, large, dormant, hub])
    ratios = [
        ("100,000: the window to its sweeps", found[large].seconds / found[large].sweeps, 4),
        ("100,000 to 10,000: time", found[large].seconds / found[small].seconds, 12),
        ("100,000 to 10,000: peak memory", found[large].peak / found[small].peak, 12),
        ("with the dormant to without", found[dormant].seconds / found[large].seconds, 1.3),
    ]
    rows = [[name, f"{ratio:.2f}", f"{most}"] for name, ratio, most in ratios]
    show("Their ratios.", ["of", "ratio", "target, at most"], rows)


def million() -> None:
    _shown([Case(1_000_000, 1_000_000, windows=20)])


def _shown(cases: list[Case]) -> dict[Case, Cost]:
    found = measure(cases)
    rows = [
        [
            *(str(case), f"{case.events:,}", f"{cost.seconds:.2f}", f"{cost.sweeps:.2f}"),
            *(
                f"{cost.peak / 2**30:.2f}",
                f"{cost.size / 2**20:.0f}",
                f"{cost.written / 2**20:.0f}",
            ),
        ]
        for case, cost in found.items()
    ]
    heads = ["vertices", "events", "seconds", "sweeps", "peak GiB", "checkpoint MiB", "written"]
    show(f"The mean of the windows after the first {_WARM_UP}, at the defaults.", heads, rows)
    return found


def _bytes_written() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_oublock * 512
