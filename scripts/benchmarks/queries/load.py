"""Ask a server as fast as it answers, over a few connections that are kept open."""

import asyncio
import json
import re
import time
from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple

import numpy as np

_DISTINCT_REQUESTS = 2000


class Kind(NamedTuple):
    """A kind of query. With no pairs, it asks for a vertex's lists."""

    pairs: int = 0
    explain: bool = False

    def __str__(self) -> str:
        pairs = "1 pair" if self.pairs == 1 else f"{self.pairs:,} pairs"
        return pairs + ", explained" * self.explain if self.pairs else "a vertex's lists"

    def requests(self, ids: list[str]) -> list[bytes]:
        """Return requests about vertices that are drawn at random, each ready to be sent."""
        random = np.random.default_rng(0)
        drawn = random.choice(ids, (_DISTINCT_REQUESTS, max(self.pairs, 1), 2)).tolist()
        host = "HTTP/1.1\r\nHost: localhost\r\n"
        if not self.pairs:
            return [f"GET /v1/links?src={src} {host}\r\n".encode() for [(src, _)] in drawn]
        bodies = (json.dumps({"pairs": each, "explain": self.explain}) for each in drawn)
        return [
            f"POST /v1/score {host}Content-Length: {len(each)}\r\n\r\n{each}".encode()
            for each in bodies
        ]


class Timings(NamedTuple):
    seconds: float
    latencies: list[float]

    def cells(self) -> list[str]:
        """Return the rate, and the median and 99th percentile in milliseconds."""
        percentiles = 1000 * np.percentile(self.latencies, [50, 99])
        return [f"{len(self.latencies) / self.seconds:,.0f}", *(f"{x:.2f}" for x in percentiles)]


def ask(port: int, requests: list[bytes], connections: int, done: Callable[[], bool]) -> Timings:
    """Send requests until `done` says to stop. Each connection has one under way at a time.

    The client is this bare, because it shares the cores with the server.
    """
    waiting, latencies = cycle(requests), []

    async def converse() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while True:
            began = time.perf_counter()
            writer.write(next(waiting))
            head = await reader.readuntil(b"\r\n\r\n")
            [length] = re.findall(rb"Content-Length: (\d+)", head)
            body = await reader.readexactly(int(length))
            latencies.append(time.perf_counter() - began)
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"a query failed: {body.decode()}")
            if done():
                break
        writer.close()

    async def run() -> None:
        await asyncio.gather(*(converse() for _ in range(connections)))

    began = time.perf_counter()
    asyncio.run(run())
    return Timings(time.perf_counter() - began, latencies)


def after(seconds: float) -> Callable[[], bool]:
    """Return a condition that holds once this many seconds have passed."""
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() > deadline
