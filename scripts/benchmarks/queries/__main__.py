"""The query API's rate and latency, idle and during a fit, beside a server of a constant.

It runs the daemon on a real broker, and needs no data.
"""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks import quality
from benchmarks.harness import Process, free_port, wait_for
from benchmarks.queries.daemon import WARM_UP, Daemon
from benchmarks.queries.load import Kind, after, ask
from benchmarks.tables import show

_KINDS = (Kind(), Kind(1), Kind(100), Kind(1, explain=True))
_HEADS = ["server", "query", "connections", "queries a second", "median, ms", "99th percentile, ms"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench queries", description=__doc__)
    parser.add_argument("--vertices", type=int, default=100_000, help="the network's size")
    parser.add_argument("--seconds", type=float, default=3, help="how long each idle row takes")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder, constant_port = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            free_port(),
        )
        command = [sys.executable, "-m", "benchmarks.queries.constant", str(constant_port)]
        constant = stack.enter_context(Process(command, folder / "constant.log"))
        daemon = Daemon(stack, folder, arguments.vertices)
        for _ in range(WARM_UP):
            wait_for(daemon.send_window(), "a forecast", seconds=600)
        constant.wait_for_log("listening")
        requests = {kind: kind.requests(daemon.ids) for kind in _KINDS}
        for each in requests.values():  # the first query of a kind may have to compile code
            ask(daemon.port, each, 1, after(0))

        rows = []
        for name, port, kinds in (
            ("constant", constant_port, _KINDS[:2]),
            ("idle", daemon.port, _KINDS),
        ):
            for kind, connections in ((kind, count) for kind in kinds for count in (1, 4)):
                timings = ask(port, requests[kind], connections, after(arguments.seconds))
                rows.append([name, str(kind), str(connections), *timings.cells()])

        is_committed, began = daemon.send_window(), time.perf_counter()
        wait_for(is_committed, "a forecast", seconds=600)
        windows = [["none", f"{time.perf_counter() - began:.1f}"]]
        for kind in _KINDS[:2]:
            timings = ask(daemon.port, requests[kind], 1, daemon.send_window())
            rows.append(["during a fit", str(kind), "1", *timings.cells()])
            windows.append([str(kind), f"{timings.seconds:.1f}"])
        found = daemon.judge()
    show(f"Queries to a network of {arguments.vertices:,} vertices.", _HEADS, rows)
    show(
        "From a window's last event to its commit, while one connection asks without a pause.",
        ["queries", "seconds"],
        windows,
    )
    show("The forecasts for those windows.", quality.HEADS, [found.cells()])
    quality.check(f"{arguments.vertices:,} vertices", found)
    quality.exit_if_collapsed()


if __name__ == "__main__":
    main()
