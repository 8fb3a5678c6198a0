"""How the cost of a window grows with the number of networks in one daemon, on a real broker."""

from typing import NamedTuple

from benchmarks import quality
from benchmarks.speed.daemons import Group, Site, new_site
from benchmarks.speed.targets import Ratio, slowdown
from benchmarks.speed.turns import two_cores
from benchmarks.speed.windows import WARM_UP, Case
from benchmarks.tables import show

_SLACK = 1.2
"""The cost may grow this many times faster than the number of networks."""


class _Cost(NamedTuple):
    """The mean cost of a window of all the networks, and how well it was forecast."""

    cpu_seconds: float
    mebibytes: float
    seconds: float
    found: quality.Quality


def served(
    few: int = 100, many: int = 1000, warm_up: int = WARM_UP, windows: int = 3
) -> list[Ratio]:
    with new_site() as site:
        small, large = (_measure(site, count, warm_up, windows) for count in (few, many))
    rows = [
        [
            *(f"{count:,}", f"{cost.cpu_seconds:.1f}", f"{cost.mebibytes:,.0f}"),
            *(f"{cost.seconds:.1f}", f"{int(count * 60 / cost.seconds):,}", *cost.found.cells()),
        ]
        for count, cost in ((few, small), (many, large))
    ]
    heads = ["networks", "CPU seconds", "MiB written", "seconds", "networks kept up with at 1m"]
    title = "The mean cost of a window of networks of 50 vertices, through Kafka on one core."
    show(title, [*heads, *quality.HEADS], rows)
    what, target = f"{many:,} networks in one daemon to {few:,}", _SLACK * many / few
    growth = large.mebibytes / small.mebibytes
    written = f"{large.mebibytes:,.0f} MiB against {small.mebibytes:,.0f}"
    return [
        slowdown(f"{what}: CPU time", large.cpu_seconds, small.cpu_seconds, target),
        Ratio(f"{what}: bytes written", written, growth, "at most", target),
    ]


def _measure(site: Site, networks: int, warm_up: int, windows: int) -> _Cost:
    """Send the warm-up as a backlog, and then each window once the last has been published."""
    case = Case(50, 100, networks=networks)
    group = Group(site, two_cores()[:1], case, keyed=False)
    group.wait_until_shared()
    group.send(warm_up)
    group.wait_until_committed()
    before, seconds = group.usage(), 0.0
    for _ in range(windows):
        group.send(1)
        seconds += group.wait_until_committed()
    cpu_seconds, written = (new - old for new, old in zip(group.usage(), before, strict=True))
    quality.check(f"{case} vertices, in one daemon", found := group.stop_and_judge(warm_up))
    return _Cost(cpu_seconds / windows, written / 2**20 / windows, seconds / windows, found)
