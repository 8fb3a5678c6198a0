"""Feed a stream through real Kafka while its daemon is ended again and again."""

import json
import secrets
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import STREAMDEEN, Message, Process, Subscriber, flags
from benchmarks.streams import updates
from streamdeen.kafka.client import Connection
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.messages import json_lines
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.serialization import MSGPACK

_BUSY_SECONDS = 0.7
"""About how long a daemon takes over one part of the stream, commit included."""
_COMMIT_SECONDS = 0.1


class Outcome(NamedTuple):
    """How the messages that a subscriber saw differ from those of an undisturbed updater."""

    expected: int
    lost: int
    repeated_or_altered: int
    in_order: bool
    dead_letters_amiss: int
    aborted: int  # records that only a read_uncommitted consumer sees


def wait_for_a_commit(state: Path, known: set[Path]) -> None:
    """Return as soon as a new checkpoint has been written, which is when its transaction begins."""
    deadline = time.monotonic() + 30
    while set(state.rglob("*.checkpoint")) <= known and time.monotonic() < deadline:
        time.sleep(0.001)


class Trial:
    """One run of a stream through fresh topics, with an unreadable record before each part."""

    def __init__(self, servers: str, folder: Path, events: Events, settings: Settings) -> None:
        self._servers, self._folder, self._events, self._settings = (
            servers,
            folder,
            events,
            settings,
        )
        self._input, self._output = secrets.token_hex(4), secrets.token_hex(4)
        self._state = folder / self._output
        self._connection = Connection(bootstrap_servers=servers)
        self._garbage: list[bytes] = []
        create_missing(self._connection, {self._input: {}}, partitions=3)

    def run(self, endings: int, *, kill: bool) -> Outcome:
        """Each daemon gets one part to warm up on, and is ended while it works on the next.

        Commits are brief, so every other ending is aimed at one.
        """
        lines = (json_lines(each, self._settings) for each in updates(self._events, self._settings))
        expected = [json.loads(line) for each in lines for line in each.splitlines()]
        parts, random = iter(self._parts(2 * endings + 1)), np.random.default_rng(0)
        for ending in range(endings):
            with self._daemon() as daemon, ThreadPoolExecutor() as background:
                self._feed(next(parts))
                daemon.wait_for_log(" forecast ")
                saved = set(self._state.glob("*.checkpoint"))
                feeding = background.submit(self._feed, next(parts))
                if aimed := ending % 2:
                    wait_for_a_commit(self._state, saved)
                time.sleep(random.uniform(0, _COMMIT_SECONDS if aimed else _BUSY_SECONDS))
                (daemon.kill if kill else daemon.stop)()
                feeding.result()
        with self._daemon() as daemon, closing(Subscriber(self._servers, self._output)) as reader:
            daemon.wait_for_log("reading partitions")
            self._feed(next(parts))
            self._wait_for_last(reader, expected[-1])
            daemon.stop()
            return self._compare(expected, reader.messages())

    def _parts(self, count: int) -> list[Events]:
        grid = self._settings.grid
        starts, window = np.unique(
            grid.starts(self._events["time"].to_numpy()), return_inverse=True
        )
        return [part for _, part in split_by(self._events, window * count // len(starts))]

    def _feed(self, part: Events) -> None:
        self._garbage.append(secrets.token_hex(8).encode() + b"?")
        with self._connection.producer() as producer:
            producer.send(self._input, self._garbage[-1]).get()
        closed = part["time"][-1].as_py() + self._settings.grid.width
        feed(
            self._connection, part, FeedPlan(self._input, MSGPACK, 50, None, closed), lambda _: None
        )

    def _daemon(self) -> Process:
        options = flags(
            **self._settings.model_dump(exclude_defaults=True),
            bootstrap_servers=self._servers,
            input_topic=self._input,
            output_topic=self._output,
            state=self._state,
            session_timeout=2,
        )
        return Process([*STREAMDEEN, "serve", *options], self._folder / "serve.log")

    @staticmethod
    def _wait_for_last(reader: Subscriber, last: Message) -> None:
        while not reader.records or MSGPACK.dumps(last) != reader.records[-1].value:
            reader.messages(at_least=len(reader.records) + 1)

    def _compare(self, expected: list[Message], seen: list[Message]) -> Outcome:
        wanted, got = (Counter(map(json.dumps, each)) for each in (expected, seen))
        with closing(Subscriber(self._servers, f"{self._output}.dead-letters")) as reader:
            letters = Counter(record.value for record in reader.read())
        letters.subtract(self._garbage)
        with closing(Subscriber(self._servers, self._output, "read_uncommitted")) as reader:
            reader.messages(at_least=len(seen))
            aborted = len(reader.records) - len(seen)
        return Outcome(
            expected=len(expected),
            lost=(wanted - got).total(),
            repeated_or_altered=(got - wanted).total(),
            in_order=expected == seen,
            dead_letters_amiss=sum(map(abs, letters.values())),
            aborted=aborted,
        )
