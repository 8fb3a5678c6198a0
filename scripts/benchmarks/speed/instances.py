"""Two --keyed daemons with a core each, beside one with one core, on a real broker."""

from benchmarks import quality
from benchmarks.speed.daemons import Group, new_site
from benchmarks.speed.targets import Ratio
from benchmarks.speed.turns import two_cores
from benchmarks.speed.windows import WARM_UP, Case
from benchmarks.tables import show

_TURNS, _WINDOWS_IN_A_TURN = 3, 2


def keyed(networks: int = 200) -> list[Ratio]:
    case, cores = Case(50, 100, networks=networks), two_cores()
    with new_site() as site:
        groups = [Group(site, cores[:count], case, keyed=True) for count in (1, 2)]
        for group in groups:
            group.wait_until_shared()
            group.send(WARM_UP)
        for group in groups:
            group.wait_until_committed()
        seconds = dict.fromkeys(groups, 0.0)
        for group in groups * _TURNS:
            group.send(_WINDOWS_IN_A_TURN)
            seconds[group] += group.wait_until_committed()
        qualities = [group.stop_and_judge(WARM_UP) for group in groups]
    one, two = (networks * _TURNS * _WINDOWS_IN_A_TURN / each for each in seconds.values())
    rows = []
    for count, rate, found in zip((1, 2), (one, two), qualities, strict=True):
        quality.check(f"{case} vertices, with --keyed instances: {count}", found)
        rows.append([str(count), f"{rate:.1f}", f"{int(60 * rate):,}", *found.cells()])
    heads = ["instances, with a core each", "windows a second", "networks kept up with at 1m"]
    show(f"{case} vertices, through Kafka.", [*heads, *quality.HEADS], rows)
    what = f"Two --keyed instances to one, on {networks} networks: windows a second"
    return [Ratio(what, f"{two:.1f} against {one:.1f}", two / one, "at least", 1.8)]
