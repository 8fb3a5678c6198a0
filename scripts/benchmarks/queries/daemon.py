"""A daemon that answers queries about a made-up network, on a broker of its own."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from benchmarks import quality
from benchmarks.harness import STREAMDEEN, Broker, Process, Subscriber, flags, free_port, wait_for
from benchmarks.judging import judge_messages
from benchmarks.speed.windows import WIDTH, Case, window
from streamdeen.kafka.client import Connection
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.producer import WATERMARK_HEADER
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.messages import window_key
from streamdeen.settings import Settings
from streamdeen.stream.events import DEFAULT_NETWORK, concatenate
from streamdeen.stream.serialization import MSGPACK
from streamdeen.stream.unpacking import loads

WARM_UP = 2
_EVENTS_PER_VERTEX = 3
_WINDOW_KEY = window_key(DEFAULT_NETWORK)


class Daemon:
    """A daemon with the default settings, and the windows of a made-up network to send to it."""

    def __init__(self, stack: ExitStack, folder: Path, vertices: int, live: bool = False) -> None:
        self._servers = servers = stack.enter_context(Broker(folder)).servers
        self.connection = Connection(bootstrap_servers=servers)
        self.case, self._sent = Case(vertices, _EVENTS_PER_VERTEX * vertices), 0
        self.port = free_port()
        self.last_window: dict[str, Any] = {}
        """The latest `window` message, once `judge` has read it."""
        create_missing(self.connection, {"events": {}}, 1)
        options = flags(
            bootstrap_servers=servers,
            input_topic="events",
            output_topic="forecasts",
            window=WIDTH,
            state=folder / "state",
            api_port=self.port,
            **({"live": True} if live else {}),
        )
        self._process = Process([*STREAMDEEN, "serve", *options], folder / "daemon.log")
        stack.enter_context(self._process)
        first = window(0, self.case)
        self.ids = pc.unique(
            first.filter(pc.not_equal(first["src"], first["dst"]))["src"]
        ).to_pylist()

    @property
    def open_window(self) -> int:
        """The start of the first window that has not been sent."""
        return self._sent * WIDTH

    def send_window(self) -> Callable[[], bool]:
        """Send the next window, declare it complete, and return a test for its commit."""
        self.send_events()
        return self.close_window()

    def send_events(self) -> None:
        """Send all the events of the open window at once."""
        events = window(self._sent, self.case).sort_by("time")
        feed(self.connection, events, FeedPlan("events", MSGPACK, 1000, None, None), lambda _: None)

    def close_window(self) -> Callable[[], bool]:
        """Declare the open window complete, and return a test for its commit."""
        self._sent += 1
        header = [(WATERMARK_HEADER, str(self.open_window).encode())]
        with self.connection.producer() as producer:
            producer.send("events", b"[]", headers=header).get()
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
        self.last_window = loads(subscriber.records[-1].value)
        messages = (loads(record.value) for record in subscriber.records)
        events = concatenate(window(number, self.case) for number in range(self._sent))
        return judge_messages(messages, events, Settings(window=WIDTH), WARM_UP)
