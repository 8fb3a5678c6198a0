"""Run `serve` on a real broker, send it the windows of many small networks, and judge it."""

import os
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import msgpack

from benchmarks.harness import STREAMDEEN, Broker, Process, flags, wait_for
from benchmarks.judging import judge_messages
from benchmarks.quality import Quality
from benchmarks.speed.turns import on_cores
from benchmarks.speed.windows import WIDTH, Case, window
from streamdeen.errors import StreamdeenError
from streamdeen.kafka.client import Connection
from streamdeen.kafka.consumer import read_all
from streamdeen.kafka.producer import WATERMARK_HEADER, OutgoingRecord, send_all
from streamdeen.kafka.topics import create_missing
from streamdeen.settings import Settings
from streamdeen.stream.events import concatenate, networks_of, split_by
from streamdeen.stream.unpacking import loads

_PARTITIONS = 2
_MOST_SECONDS = 3600


class Site(NamedTuple):
    """A running broker, a folder for states and logs, and the stack that ends the daemons."""

    stack: ExitStack
    servers: str
    folder: Path


@contextmanager
def new_site() -> Iterator[Site]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Site(stack, stack.enter_context(Broker(folder)).servers, folder)


class Usage(NamedTuple):
    """What the daemons have used since they started, by the kernel's count."""

    cpu_seconds: float
    written: int  # the bytes that they wrote to files, which leaves out those sent to Kafka


class Group:
    """Daemons that share the networks of one topic, each of them confined to its own core."""

    def __init__(self, site: Site, cores: Sequence[int], case: Case, *, keyed: bool) -> None:
        self._connection, self._case = Connection(bootstrap_servers=site.servers), case
        self._topic, self._sent = f"events-of-{case.networks}-for-{len(cores)}", 0
        create_missing(self._connection, {self._topic: {}}, _PARTITIONS)
        options = flags(
            bootstrap_servers=site.servers,
            input_topic=self._topic,
            output_topic=f"{self._topic}-out",
            window=WIDTH,
            state=site.folder / self._topic,
            **({"keyed": True} if keyed else {}),
        )
        self._daemons = []
        for core in cores:
            with on_cores([core]):
                log = site.folder / f"{self._topic}-{core}.log"
                daemon = Process([*STREAMDEEN, "serve", *options], log)
            self._daemons.append(site.stack.enter_context(daemon))

    def wait_until_shared(self) -> None:
        def has_its_share(log: str) -> bool:
            held = re.findall(r"reading partitions \[(.*)\]|standing by", log)
            return any(held[-1:]) and len(held[-1].split(",")) == _PARTITIONS // len(self._daemons)

        wait_for(lambda: all(map(has_its_share, self._logs())), "the daemons to share the topic")

    def send(self, windows: int) -> None:
        """Send the next windows, with a record for each network, and declare them complete."""
        records = []
        for number in range(self._sent, self._sent + windows):
            names, networks = networks_of(events := window(number, self._case))
            for index, own in split_by(events, networks):
                key, value = names[index].encode(), msgpack.packb(own.to_pylist())
                partition = int(names[index].rpartition("-")[2]) % _PARTITIONS
                records.append(OutgoingRecord(self._topic, key, value, (), partition))
        self._sent += windows
        header, empty = [(WATERMARK_HEADER, str(self._sent * WIDTH).encode())], msgpack.packb([])
        records += (
            OutgoingRecord(self._topic, None, empty, header, each) for each in range(_PARTITIONS)
        )
        with self._connection.producer() as producer:
            send_all(producer, records)

    def wait_until_committed(self) -> float:
        """Wait for the forecasts of all that was sent, and return the seconds that this took."""
        began, due = time.perf_counter(), self._sent * self._case.networks

        def committed() -> int:
            return sum(log.count(" forecast network=") for log in self._logs())

        wait_for(lambda: committed() >= due, f"{due:,} forecasts", _MOST_SECONDS)
        return time.perf_counter() - began

    def usage(self) -> Usage:
        ticks = written = 0
        for daemon in self._daemons:
            process = Path(f"/proc/{daemon.child.pid}")
            user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
            ticks += int(user) + int(system)
            written += int((process / "io").read_text().split("wchar:")[1].split()[0])
        return Usage(ticks / os.sysconf("SC_CLK_TCK"), written)

    def stop_and_judge(self, warm_up: int) -> Quality:
        """Stop the daemons, and score what they published for the windows after the warm-up."""
        for daemon in self._daemons:
            daemon.stop()
        batches = read_all(self._connection, f"{self._topic}-out")
        messages = (loads(record.value) for records in batches for record in records)
        events = concatenate(window(number, self._case) for number in range(self._sent))
        return judge_messages(messages, events, Settings(window=WIDTH), warm_up)

    def _logs(self) -> list[str]:
        for daemon in self._daemons:
            if daemon.child.poll() is not None:
                raise StreamdeenError(f"a daemon ended early; its log ends: {daemon.log[-500:]}")
        return [daemon.log for daemon in self._daemons]
