"""Recall and calibration at every size, beside an oracle's or those of a single copy of a stream.

The planted parts need no data, and planted-1000000 runs only when --only names it. A target that
is missed shows in the table, but only a collapse fails the benchmark.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks import quality
from benchmarks.scale import copies, planted
from benchmarks.speed.turns import Run, Side, cut, take_turns
from benchmarks.streams import DAY, HOUR, load, run_parts
from benchmarks.tables import show

_SIZES = (500, 10_000, 100_000, 1_000_000)
_SHARE_OF_ORACLE, _PLANTED_ECE = 0.93, 0.15

_STREAMS = {"collegemsg": 7 * DAY, "enron": 7 * DAY, "sp_workplace2015": HOUR}
_COPIED_VERTICES, _COPIED_WINDOWS = 100_000, 14
_SHARE_OF_ONE, _ECE_ABOVE_ONE = 0.96, 0.03


def _planted(vertices: int, group: int, kinds: Sequence[str], _: Path) -> None:
    rows, warm_up = [], planted.WINDOWS // 2
    for kind in kinds:
        network = planted.Planted(vertices, group, kind)
        run = _alone(Side(network.settings, network.windows(), warm_up=warm_up))
        found, oracle = run.quality, network.oracle(warm_up)
        quality.check(f"planted, {network.vertices:,} vertices, {kind}", found)
        cells = _cells(run, oracle, _SHARE_OF_ORACLE, _PLANTED_ECE)
        rows.append([kind, f"{network.vertices:,}", *cells])
    show(
        f"Planted groups of {group}, over the later half of {planted.WINDOWS} windows. The targets "
        f"are {_SHARE_OF_ORACLE} of the oracle's recall, and an ece of {_PLANTED_ECE}.",
        ["network", "vertices", *_heads("the oracle's")],
        rows,
    )


def _copies(name: str, data: Path) -> None:
    width, warm_up = _STREAMS[name], _COPIED_WINDOWS // 2
    windows = cut(load(data, name), width)[:_COPIED_WINDOWS]
    vertices = copies.count_vertices(windows)
    count = _COPIED_VERTICES // vertices
    one, many = (
        _alone(Side({"window": width}, copies.copied(windows, each), warm_up=warm_up))
        for each in (1, count)
    )
    quality.check(f"{name}, once", one.quality)
    # Copies repeat one copy's luck, so its own calibration error is no fault of theirs.
    most_ece = max(quality.MOST_ECE, one.quality.ece + quality.MOST_ECE / 2)
    quality.check(f"{name}, {count:,} copies", many.quality, most_ece)
    cells = _cells(many, one.quality, _SHARE_OF_ONE, one.quality.ece + _ECE_ABOVE_ONE)
    show(
        f"Copies in one network, over the later half of {len(windows)} windows. The targets are "
        f"{_SHARE_OF_ONE} of one copy's recall, and an ece {_ECE_ABOVE_ONE} above its own.",
        ["stream", "copies", "vertices", *_heads("one copy's")],
        [[name, f"{count:,}", f"{count * vertices:,}", *cells]],
    )


def _alone(side: Side) -> Run:
    """Run one side in a process of its own, so that the peak memory is that of this run."""
    return take_turns({None: side})[None]


def _heads(whose: str) -> list[str]:
    beside = [f"{whose} recall", f"{whose} ece", "share of that recall", "met"]
    return [*quality.HEADS, *beside, "seconds a window", "peak GiB"]


def _cells(run: Run, beside: quality.Quality, least_share: float, most_ece: float) -> list[str]:
    share = run.quality.recall / beside.recall
    return [
        *run.quality.cells(),
        *(f"{beside.recall:.3f}", f"{beside.ece:.3f}", f"{share:.3f}"),
        "yes" if share >= least_share and run.quality.ece <= most_ece else "no",
        *(f"{run.mean.replayed:.2f}", f"{run.mean.peak / 2**30:.2f}"),
    ]


def main() -> None:
    options = argparse.ArgumentParser(prog="scripts/bench scale", add_help=False)
    options.add_argument("--group", type=int, default=50, help="the size of a planted group")
    options.add_argument(
        "--kind", choices=planted.KINDS, action="append", help="plant just this kind of network"
    )
    given = options.parse_known_args()[0]
    made_up: dict[str, Callable[[Path], None]] = {
        f"planted-{size}": partial(_planted, size, given.group, given.kind or planted.KINDS)
        for size in _SIZES
    }
    parts = made_up | {name: partial(_copies, name) for name in _STREAMS}
    on_request = [f"planted-{_SIZES[-1]}"]
    run_parts("scale", __doc__, parts, on_request, without_data=made_up, parents=[options])


if __name__ == "__main__":
    main()
