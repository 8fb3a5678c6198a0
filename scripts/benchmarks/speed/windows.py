"""Time whole windows of made-up networks: the fit, forecast, encoding and checkpoint."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks import quality
from benchmarks.speed.runner import Cost
from benchmarks.speed.targets import Ratio, show_ratios, slowdown, speedup
from benchmarks.speed.turns import BASELINE, Run, Side, Window, take_turns
from benchmarks.tables import show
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


def measure(cases: Collection[Case]) -> dict[Case, Run]:
    """Let the cases take turns, show their mean costs and their accuracy, and check ours."""
    sides = {
        case: Side(
            {"window": WIDTH}, _windows(case), case.is_baseline, commits=True, warm_up=WARM_UP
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
                *(f"{cost.written / 2**20:.0f}", f"{int(networks * 60 / cost.served):,}"),
                *run.quality.cells(),
            ]
        )
    heads = ["vertices", "events", "windows", "seconds", "sweeps", "peak GiB", "checkpoint MiB"]
    heads += ["MiB written", "networks kept up with at 1m", *quality.HEADS]
    show("The mean cost of a window, at the default settings.", heads, rows)
    return runs


def networks(count: int = 100) -> list[Ratio]:
    many = Case(50, 100, networks=count, windows=WARM_UP + 5)
    one = many._replace(merged=True)
    runs = measure([many, one])
    what = f"{many} vertices, to one of the same events"
    return [slowdown(what, runs[many].mean.served, runs[one].mean.served, 3)]


def complete(vertices: int = 1000) -> list[Ratio]:
    """Measure the densest network, in which every pair is a positive example in every window."""
    case = Case(vertices, math.comb(vertices, 2), windows=WARM_UP + 2, complete=True)
    peak = measure([case])[case].mean.peak / 2**30
    what = f"A complete graph of {vertices:,} vertices: peak GiB"
    return [Ratio(what, f"{peak:.2f} GiB", peak, "at most", 2)]


def million(vertices: int = 1_000_000) -> list[Ratio]:
    ours = Case(vertices, vertices, windows=WARM_UP + 2)
    theirs = ours._replace(is_baseline=True)
    runs = measure([ours, theirs])
    new, old = runs[ours].mean, runs[theirs].mean
    limits = {"a minute a window": 60 / new.served, "24 GiB": 24 * 2**30 / new.peak}
    rows = [[name, f"{factor * vertices:,.0f}"] for name, factor in limits.items()]
    show("Where one network outgrows a machine, in proportion.", ["at", "active vertices"], rows)
    peaks = f"{new.peak / 2**30:.2f} GiB against {old.peak / 2**30:.2f}"
    return [
        speedup(f"{ours} vertices", new.served, old.served, 2),
        Ratio(f"{ours} vertices: peak GiB", peaks, new.peak / 2**30, "at most", 4),
    ]


class AroundLarge:
    """The parts that all compare something with one large network, and so share one measurement.

    `chosen` holds the names of the parts that will be run.
    """

    def __init__(self, vertices: int = 100_000) -> None:
        self.chosen: set[str] = set()
        self._large = Case(vertices, 2 * vertices)
        self._baseline = self._large._replace(is_baseline=True)
        self._dormant = self._large._replace(dormant=9 * vertices)
        self._tenth = Case(vertices // 10, vertices // 5)
        hub = self._large._replace(hub=True, windows=WARM_UP + 2)
        self._others = {
            "large": [self._baseline],
            "dormant": [self._dormant],
            "sizing": [Case(vertices // 100, vertices // 50), self._tenth, self._dormant, hub],
        }
        self._runs: dict[Case, Run] = {}

    def large(self) -> list[Ratio]:
        new, old = self._mean(self._large), self._mean(self._baseline)
        written = f"{new.written / 2**20:.0f} MiB against {old.written / 2**20:.0f}"
        what, share = f"{self._large} vertices", new.written / (old.written or np.nan)
        return [
            speedup(what, new.served, old.served, 2),
            Ratio(f"{what}: bytes written, to {BASELINE}'s", written, share, "at most", 0.5),
        ]

    def dormant(self) -> list[Ratio]:
        with_them, without = (
            float(np.median([cost.replayed for cost in self._measured()[case].costs[-8:]]))
            for case in (self._dormant, self._large)
        )
        return [slowdown(f"{self._dormant}, to none dormant", with_them, without, 1.3)]

    def sizing(self) -> list[Ratio]:
        """Show how the cost grows. These ratios have a table of their own, so none is returned."""
        large, tenth, dormant = map(self._mean, (self._large, self._tenth, self._dormant))
        growth = f"{self._large} to {self._tenth}"
        peaks = f"{large.peak / 2**30:.2f} GiB against {tenth.peak / 2**30:.2f}"
        ratios = [
            slowdown(f"{self._large}: the window to its sweeps", large.served, large.sweeps, 4),
            slowdown(f"{growth}: time", large.served, tenth.served, 12),
            Ratio(f"{growth}: peak memory", peaks, large.peak / tenth.peak, "at most", 12),
            slowdown("with the dormant to without", dormant.served, large.served, 1.3),
        ]
        show_ratios("The ratios of the sizing table.", ratios)
        return []

    def _mean(self, case: Case) -> Cost:
        return self._measured()[case].mean

    def _measured(self) -> dict[Case, Run]:
        if not self._runs:
            others = (case for part in self.chosen for case in self._others.get(part, []))
            self._runs = measure({self._large, *others})
        return self._runs
