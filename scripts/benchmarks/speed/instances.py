"""Two --keyed daemons with a core each, beside one with one core, on a real broker."""

import re
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import msgpack

from benchmarks.harness import STREAMDEEN, Broker, Process, flags, wait_for
from benchmarks.speed.targets import Ratio
from benchmarks.speed.turns import on_cores, two_cores
from benchmarks.speed.windows import WARM_UP, WIDTH, Case, window
from benchmarks.tables import show
from streamdeen.errors import StreamdeenError
from streamdeen.kafka.client import Connection
from streamdeen.kafka.producer import WATERMARK_HEADER, OutgoingRecord, send_all
from streamdeen.kafka.topics import create_missing
from streamdeen.stream.events import networks_of

_PARTITIONS = 2
_TURNS, _WINDOWS_IN_A_TURN = 3, 2


class _Group:
    """Daemons that share the networks of one topic, each of them confined to its own core."""

    def __init__(
        self, stack: ExitStack, servers: str, folder: Path, cores: Sequence[int], case: Case
    ) -> None:
        self._connection, self._case = Connection(bootstrap_servers=servers), case
        self._topic, self._sent = f"events-for-{len(cores)}", 0
        create_missing(self._connection, {self._topic: {}}, _PARTITIONS)
        options = flags(
            bootstrap_servers=servers,
            input_topic=self._topic,
            output_topic=f"{self._topic}-out",
            window=WIDTH,
            state=folder / self._topic,
            keyed=True,
        )
        self._daemons = []
        for core in cores:
            with on_cores([core]):
                log = folder / f"{self._topic}-{core}.log"
                daemon = Process([*STREAMDEEN, "serve", *options], log)
            self._daemons.append(stack.enter_context(daemon))

    def wait_until_shared(self) -> None:
        def has_its_share(log: str) -> bool:
            held = re.findall(r"reading partitions \[(.*)\]|standing by", log)
            return any(held[-1:]) and len(held[-1].split(",")) == _PARTITIONS // len(self._daemons)

        wait_for(lambda: all(map(has_its_share, self._logs())), "the daemons to share the topic")

    def send(self, windows: int) -> None:
        """Send the next windows, with a record for each network, and declare them complete."""
        records = []
        for number in range(self._sent, self._sent + windows):
            names, network = networks_of(events := window(number, self._case))
            for index, name in enumerate(names):
                value = msgpack.packb(events.filter(network == index).to_pylist())
                partition = int(name.rpartition("-")[2]) % _PARTITIONS
                records.append(OutgoingRecord(self._topic, name.encode(), value, (), partition))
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

        wait_for(lambda: committed() >= due, f"{due:,} forecasts", seconds=900)
        return time.perf_counter() - began

    def _logs(self) -> list[str]:
        for daemon in self._daemons:
            if daemon.child.poll() is not None:
                raise StreamdeenError(f"a daemon ended early; its log ends: {daemon.log[-500:]}")
        return [daemon.log for daemon in self._daemons]


def keyed(networks: int = 200) -> list[Ratio]:
    case, cores = Case(50, 100, networks=networks), two_cores()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = stack.enter_context(Broker(folder)).servers
        groups = [_Group(stack, servers, folder, cores[:count], case) for count in (1, 2)]
        for group in groups:
            group.wait_until_shared()
            group.send(WARM_UP)
        for group in groups:
            group.wait_until_committed()
        seconds = dict.fromkeys(groups, 0.0)
        for group in groups * _TURNS:
            group.send(_WINDOWS_IN_A_TURN)
            seconds[group] += group.wait_until_committed()
    one, two = (networks * _TURNS * _WINDOWS_IN_A_TURN / each for each in seconds.values())
    show(
        f"{case} vertices, through Kafka.",
        ["instances, with a core each", "windows a second", "networks kept up with at 1m"],
        [[count, f"{rate:.1f}", f"{int(60 * rate):,}"] for count, rate in (("1", one), ("2", two))],
    )
    what = f"Two --keyed instances to one, on {networks} networks: windows a second"
    return [Ratio(what, f"{two:.1f} against {one:.1f}", two / one, "at least", 1.8)]
