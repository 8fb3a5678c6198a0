"""The query API's rate and latency, idle and during a fit, beside a server of a constant.

It runs the daemon on a real broker, and needs no data.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import pyarrow.compute as pc

from benchmarks import quality
from benchmarks.harness import STREAMDEEN, Broker, Process, Subscriber, flags, free_port, wait_for
from benchmarks.judging import judge_messages
from benchmarks.queries.load import Kind, after, ask
from benchmarks.speed.windows import WIDTH, Case, window
from benchmarks.tables import show
from streamdeen.kafka.client import Connection
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.messages import window_key
from streamdeen.settings import Settings
from streamdeen.stream.events import DEFAULT_NETWORK, concatenate
from streamdeen.stream.serialization import MSGPACK
from streamdeen.stream.unpacking import loads

_KINDS = (Kind(), Kind(1), Kind(100), Kind(1, explain=True))
_WARM_UP = 2
_EVENTS_PER_VERTEX = 3
_WINDOW_KEY = window_key(DEFAULT_NETWORK)
_HEADS = ["server", "query", "connections", "queries a second", "median, ms", "99th percentile, ms"]


class _Daemon:
    """A daemon with the default settings, and the windows of a made-up network to send to it."""

    def __init__(self, stack: ExitStack, folder: Path, vertices: int) -> None:
        self._servers = servers = stack.enter_context(Broker(folder)).servers
        self._connection = Connection(bootstrap_servers=servers)
        self._case, self._sent = Case(vertices, _EVENTS_PER_VERTEX * vertices), 0
        self.port = free_port()
        create_missing(self._connection, {"events": {}}, 1)
        options = flags(
            bootstrap_servers=servers,
            input_topic="events",
            output_topic="forecasts",
            window=WIDTH,
            state=folder / "state",
            api_port=self.port,
        )
        self._process = Process([*STREAMDEEN, "serve", *options], folder / "daemon.log")
        stack.enter_context(self._process)
        first = window(0, self._case)
        self.ids = pc.unique(
            first.filter(pc.not_equal(first["src"], first["dst"]))["src"]
        ).to_pylist()

    def send_window(self) -> Callable[[], bool]:
        """Send the next window, declare it complete, and return a test for its commit."""
        events = window(self._sent, self._case).sort_by("time")
        self._sent += 1
        plan = FeedPlan("events", MSGPACK, 1000, None, self._sent * WIDTH)
        feed(self._connection, events, plan, lambda _: None)
        next_look = 0.0

        def is_committed() -> bool:
            nonlocal next_look
            if time.monotonic() < next_look:
                return False
            if self._process.child.poll() is not None:
                raise RuntimeError(f"the daemon ended early:\n{self._process.log}")
            if self._process.log.count(" forecast network=") >= self._sent:
                return True
            next_look = time.monotonic() + 0.05
            return False

        return is_committed

    def judge(self) -> quality.Quality:
        """Score what was published for the windows after the warm-up, once all are committed."""
        with closing(Subscriber(self._servers, "forecasts")) as subscriber:

            def has_all() -> bool:
                return sum(record.key == _WINDOW_KEY for record in subscriber.read()) >= self._sent

            wait_for(has_all, "the published forecasts", seconds=600)
        messages = (loads(record.value) for record in subscriber.records)
        events = concatenate(window(number, self._case) for number in range(self._sent))
        return judge_messages(messages, events, Settings(window=WIDTH), _WARM_UP)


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
        daemon = _Daemon(stack, folder, arguments.vertices)
        for _ in range(_WARM_UP):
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
