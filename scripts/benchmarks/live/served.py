"""What `serve --live` costs on a made-up network, and how soon an event shows in its answers."""

import json
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

from benchmarks import quality
from benchmarks.harness import wait_for
from benchmarks.queries.daemon import WARM_UP, Daemon
from benchmarks.queries.load import Timings, after, ask
from benchmarks.tables import show

VERTICES = 100_000
_TIMED_WINDOWS = 2
_PAUSE_SECONDS = 0.02


def run(_: Path | None) -> None:
    rates, rows = [], []
    for live in (False, True):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            daemon = Daemon(stack, folder, VERTICES, live=live)
            for _warm_up in range(WARM_UP):
                wait_for(daemon.send_window(), "a forecast", seconds=600)
            began = time.perf_counter()
            for _timed in range(_TIMED_WINDOWS):
                wait_for(daemon.send_window(), "a forecast", seconds=600)
            rate = _TIMED_WINDOWS * daemon.case.events / (time.perf_counter() - began)
            found = daemon.judge()
            quality.check(f"serve with live={live}", found)
            methods = daemon.last_window["next_score"]["methods"] if live else {}
            mrr = [f"{each['mrr']:.3f}" for each in methods.values()]
            rates.append(
                ["--live" if live else "", f"{rate:,.0f}", *found.cells(), " / ".join(mrr)]
            )
            if live:
                rows = _queries(daemon)
    show(
        f"Whole windows of {VERTICES:,} vertices, from their first event to their commit.",
        ["option", "events a second", *quality.HEADS, "MRR / recency / popularity"],
        rates,
    )
    show("Next partners, on that daemon.", ["what", "a second", "median, ms", "99%, ms"], rows)


def _queries(daemon: Daemon) -> list[list[str]]:
    host = "HTTP/1.1\r\nHost: localhost\r\n\r\n"
    requests = [f"GET /v1/next?src={src} {host}".encode() for src in daemon.ids[::20]]
    rows = [["a list", *ask(daemon.port, requests, 1, after(3)).cells()]]
    rows.append(["an event shows", *_delays(daemon, after(10)).cells()])
    daemon.send_events()
    rows.append(["after a window's events at once", *_delays(daemon, after(10)).cells()])
    rows.append(["while that window is fitted", *_delays(daemon, daemon.close_window()).cells()])
    return rows


def _delays(daemon: Daemon, done: Callable[[], bool]) -> Timings:
    """Produce events at an even pace, each to a new vertex, and time each until a list has it."""
    began, delays, random = time.perf_counter(), [], np.random.default_rng(0)
    waiting: list[tuple[str, str, float]] = []
    with (
        daemon.connection.producer(linger_ms=0) as producer,
        closing(HTTPConnection("127.0.0.1", daemon.port)) as server,
    ):

        def shows(src: str, dst: str) -> bool:
            server.request("GET", f"/v1/next?src={src}&k=100")
            return any(x["dst"] == dst for x in json.load(server.getresponse())["partners"])

        while (goes_on := not done()) or waiting:
            if goes_on:
                src, dst = daemon.ids[random.integers(len(daemon.ids))], f"new-{time.time_ns()}"
                waiting.append((src, dst, time.perf_counter()))
                event = {"src": src, "dst": dst, "time": daemon.open_window}
                producer.send("events", json.dumps(event).encode())
            time.sleep(_PAUSE_SECONDS)
            while waiting and shows(*waiting[0][:2]):
                delays.append(time.perf_counter() - waiting.pop(0)[2])
            if waiting and time.perf_counter() - waiting[0][2] > 120:
                raise RuntimeError("an event has not shown in two minutes")
    return Timings(time.perf_counter() - began, delays)
