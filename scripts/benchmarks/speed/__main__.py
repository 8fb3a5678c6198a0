"""Speed and memory, each figure beside something that runs on the same machine.

Every part that times forecasts also scores them, and the benchmark fails if they have collapsed.
The parts start, batch, reading, intake and tgn run only when --only names them.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.speed import ingest, instances, served_networks, short_runs, small_windows, windows
from benchmarks.speed.targets import Ratio, show_ratios
from benchmarks.streams import run_parts
from streamdeen.cli import startup

_WITH_TARGETS: dict[str, Callable[[Path], list[Ratio]]] = {
    "sparse": small_windows.sparse,
    "known": lambda _: windows.known(),
    "enron": small_windows.enron,
    "networks": lambda _: windows.networks(),
    "shared": small_windows.shared,
    "restart": short_runs.restart,
    "large": lambda _: windows.large(),
    "sizing": lambda _: windows.sizing(),
    "million": lambda _: windows.million(),
    "keyed": lambda _: instances.keyed(),
    "served": lambda _: served_networks.served(),
}
_ON_REQUEST: dict[str, Callable[[Path], None]] = {
    "start": short_runs.start,
    "batch": short_runs.batch,
    "reading": ingest.reading,
    "intake": lambda _: ingest.intake(),
    "tgn": short_runs.beside_tgn,
}


def main() -> None:
    startup.for_any_command()
    # Each measured process must choose its own threads, as it would for a user.
    for name in [name for name in os.environ if name.endswith(("_THREADS", "_NPROC"))]:
        del os.environ[name]
    by_part: list[list[Ratio]] = []

    def run(name: str, data: Path) -> None:
        if ratios := _WITH_TARGETS[name](data):
            show_ratios(f"The part {name}.", ratios)
            by_part.append(ratios)

    parts: dict[str, Callable[[Path], None]] = {name: partial(run, name) for name in _WITH_TARGETS}
    run_parts("speed", __doc__, parts | _ON_REQUEST, _ON_REQUEST)
    if len(by_part) > 1:
        show_ratios("All the targets.", (ratio for ratios in by_part for ratio in ratios))


if __name__ == "__main__":
    main()
