"""Time whole windows of made-up networks: the fit, forecast, encoding and checkpoint."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks import quality
from benchmarks.speed.runner import Cost
from benchmarks.speed.targets import Ratio, slowdown, speedup
from benchmarks.speed.turns import BASELINE, Run, Side, Window, take_turns
from benchmarks.tables import show
from streamdeen.model.online import dormancy
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, make_events

WIDTH = 60
WARM_UP = Settings(window=WIDTH).lag + 1
"""After this many windows every slot is full, and vertices seen only in the first are dormant."""


class Case(NamedTuple):
    vertices: int  # in each network
    events: int  # in each window of each network
    networks: int = 1
    merged: bool = False  # the networks' events are given as those of one
    dormant: int = 0  # more vertices, with an event each in the first window and none after it
    hub: bool = False  # one more vertex, which meets all the others in every window
    windows: int = 14
    is_baseline: bool = False
    complete: bool = False  # the events are every pair of vertices, once each
    publish: str = "all"

    def __str__(self) -> str:
        networks = f"{self.networks} {'merged ' * self.merged}networks of " * (self.networks > 1)
        more = f" and {self.dormant:,} dormant" * bool(self.dormant) + " and a hub" * self.hub
        more += ", all of which meet" * self.complete
        return f"{networks}{self.vertices:,}{more}" + f", in {BASELINE}" * self.is_baseline


def window(number: int, case: Case) -> Events:
    """Make one window's events, in all the networks. No id is in two of them."""
    events = pa.concat_tables(_events(number, each, case) for each in range(case.networks))
    return events.sort_by("time") if case.networks > 1 else events


def _events(number: int, network: int, case: Case) -> Events:
    """Make one network's events. Activity is uneven, and nine in ten join nearby vertices."""
    size, random = case.vertices, np.random.default_rng([number, network])
    activity = np.random.default_rng(network).lognormal(size=size)
    src = random.choice(size, case.events, p=activity / activity.sum())
    if number == 0:  # later, so many newcomers would be a surge, which the models leave out
        src = np.append(src, size + np.arange(case.dormant))
    far = random.choice(size, len(src), p=activity / activity.sum())
    near = src + random.geometric(0.05, len(src)) * random.choice([-1, 1], len(src))
    near = np.where(src < size, near % size, size + (near - size) % max(case.dormant, 1))
    dst = np.where(random.random(len(src)) < 0.1, far, near)
    if case.complete:
        src, dst = np.triu_indices(size, 1)
    if case.hub:
        src[:size], dst[:size] = size, np.arange(size)
    first = network * (size + case.dormant + case.hub)
    ends = [pa.array(first + each).cast(pa.large_string()) for each in (src, dst)]
    names = None if case.networks == 1 or case.merged else [f"network-{network}"] * len(src)
    return make_events(ends[0], ends[1], WIDTH * (number + random.random(len(src))), network=names)


def _windows(case: Case) -> Iterator[Window]:
    return (Window(window(number, case), WIDTH * (number + 1)) for number in range(case.windows))


def _settings_of(case: Case) -> dict[str, object]:
    return {"window": WIDTH} | ({} if case.publish == "all" else {"publish": case.publish})


def measure(cases: Collection[Case]) -> dict[Case, Run]:
    """Let the cases take turns, show their mean costs and their accuracy, and check ours."""
    sides = {
        case: Side(
            _settings_of(case), _windows(case), case.is_baseline, commits=True, warm_up=WARM_UP
        )
        for case in sorted(cases)
    }
    runs, rows = take_turns(sides), []
    for case, run in runs.items():
        cost, networks = run.mean, 1 if case.merged else case.networks
        if not case.is_baseline:
            quality.check(str(case), run.quality)
        rows.append(
            [
                *(str(case), f"{case.events * case.networks:,}", f"{WARM_UP + 1}-{case.windows}"),
                *(f"{cost.served:.2f}", f"{cost.sweeps:.2f}" if cost.sweeps else ""),
                *(f"{cost.peak / 2**30:.2f}", f"{cost.size / 2**20:.0f}"),
                *(f"{cost.written / 2**20:.1f}", f"{int(networks * 60 / cost.served):,}"),
                *run.quality.cells(),
            ]
        )
    heads = ["vertices", "events", "windows", "seconds", "sweeps", "peak GiB", "checkpoint MiB"]
    heads += ["MiB written", "networks kept up with at 1m", *quality.HEADS]
    show("The mean cost of a window.", heads, rows)
    return runs


def networks(count: int = 100) -> list[Ratio]:
    many = Case(50, 100, networks=count, windows=WARM_UP + 5)
    one = many._replace(merged=True)
    runs = measure([many, one])
    what = f"{many} vertices, to one of the same events"
    return [slowdown(what, runs[many].mean.served, runs[one].mean.served, 4)]


def known(vertices: int = 10_000, events: int = 1000) -> list[Ratio]:
    """Time the same small windows with and without a great many vertices that are silent.

    There are enough windows to take in a renewal of the background.
    """
    few = Case(vertices, events, publish="none")
    few = few._replace(windows=WARM_UP + 4 + dormancy.longest_deferral(100 * vertices))
    many = few._replace(dormant=99 * vertices)
    runs = measure([few, many])
    what = f"{events:,} events among {100 * vertices:,} vertices, to among {vertices:,}"
    return [slowdown(what, runs[many].mean.served, runs[few].mean.served, 3)]


def large(vertices: int = 100_000) -> list[Ratio]:
    """Measure one row of the sizing table for long enough to take in a whole checkpoint."""
    ratios, new, old = _beside_baseline(case := Case(vertices, 2 * vertices, windows=WARM_UP + 32))
    written = f"{new.written / 2**20:.1f} MiB against {old.written / 2**20:.1f}"
    what = f"{case} vertices: bytes written, to {BASELINE}'s"
    return [*ratios, Ratio(what, written, new.written / (old.written or np.nan), "at most", 0.1)]


def sizing(vertices: int = 100_000) -> list[Ratio]:
    """Measure the other rows. In a complete graph every pair is a positive in every window."""
    cases = (
        Case(vertices // 100, vertices // 50),
        Case(vertices // 10, vertices // 5),
        Case(vertices, 2 * vertices, dormant=9 * vertices, windows=WARM_UP + 5),
        Case(vertices, 2 * vertices, hub=True, windows=WARM_UP + 2),
        Case(1000, math.comb(1000, 2), complete=True, windows=WARM_UP + 2),
    )
    return [ratio for case in cases for ratio in _beside_baseline(case)[0]]


def million(vertices: int = 1_000_000) -> list[Ratio]:
    return _beside_baseline(Case(vertices, vertices, windows=WARM_UP + 2))[0]


def _beside_baseline(ours: Case) -> tuple[list[Ratio], Cost, Cost]:
    runs = measure([ours, theirs := ours._replace(is_baseline=True)])
    new, old = runs[ours].mean, runs[theirs].mean
    return [speedup(f"{ours} vertices", new.served, old.served, 1)], new, old
