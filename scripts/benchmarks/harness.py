"""Real processes for benchmarks, the demo and tests: Apache Kafka, and `streamdeen` itself."""

import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from streamdeen.stream.unpacking import loads

T = TypeVar("T")
Message = dict[str, Any]

STREAMDEEN = [sys.executable, "-m", "streamdeen"]
_BROKER = Path(__file__).parents[1] / "broker"
_PORTS = range(12_000, 32_000)
"""Linux and macOS give outgoing connections their ports from above this range."""
_reservations: list[socket.socket] = []


def free_port() -> int:
    """Return a TCP port that stays free for a server, however late or often that starts.

    A port that the system chose could go to any outgoing connection in the meantime. This process
    keeps the UDP port of the same number, which tells other callers that the number is taken.
    """
    for port in random.SystemRandom().sample(_PORTS, min(len(_PORTS), 1000)):
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        try:
            reservation.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            reservation.close()
        else:
            _reservations.append(reservation)
            return port
    raise OSError(f"found no free port from {_PORTS[0]} to {_PORTS[-1]}")


def wait_for(condition: Callable[[], T], what: str, seconds: float = 120) -> T:
    deadline, pause = time.monotonic() + seconds, 0.01
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} seconds for {what}")
        time.sleep(pause)
        pause = min(1.5 * pause, 0.1)
    return result


class Process:
    """A child whose output goes to a file. Leaving the `with` block ends it."""

    def __init__(self, command: list[str], log: Path) -> None:
        self._command, self._log = command, log
        self.start()

    def start(self) -> None:
        with self._log.open("wb") as log:
            self.child = subprocess.Popen(self._command, stdout=log, stderr=log)

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def wait_for_log(self, text: str, times: int = 1, seconds: float = 120) -> None:
        def seen() -> bool:
            ended = self.child.poll() is not None
            if (count := self.log.count(text)) < times and ended:
                raise RuntimeError(f"{self._command} ended before {text!r}:\n{self.log}")
            return count >= times

        wait_for(seen, f"{text!r} in {self._log}", seconds)

    def stop(self) -> int:
        self.child.terminate()
        try:
            return self.child.wait(60)
        finally:
            self.kill()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Broker(Process):
    """`stop` is a kill -9 of Kafka, and `start` brings it back with its data."""

    def __init__(self, folder: Path, properties: str = "", options: Sequence[str] = ()) -> None:
        port, config = free_port(), folder / "broker.properties"
        config.write_text(properties)
        self.servers = f"127.0.0.1:{port}"
        own = ["--port", str(port), "--data", str(folder / "kafka"), "--config", str(config)]
        own += ["--controller-port", str(free_port())]
        super().__init__([str(_BROKER), *own, *options], folder / "broker.log")

    def start(self) -> None:
        super().start()
        try:
            self.wait_for_log("Kafka Server started", seconds=480)
        except BaseException:
            self.stop()
            raise


class Cluster:
    """Three brokers, which keep three copies of their own topics and survive the loss of one."""

    _PROPERTIES = (
        "offsets.topic.replication.factor=3",
        "transaction.state.log.replication.factor=3",
        "transaction.state.log.min.isr=2",
        "group.min.session.timeout.ms=1000",
        # Kafka waits nine seconds by default before it replaces a dead leader.
        "broker.heartbeat.interval.ms=500",
        "broker.session.timeout.ms=3000",
    )

    def __init__(self, folder: Path, properties: Callable[[int], str] = lambda _: "") -> None:
        """`properties` gives further lines for a node's configuration."""
        quorum = ",".join(str(free_port()) for _ in range(3))
        self.brokers: dict[int, Broker] = {}

        def start(node: int) -> None:
            (own := folder / f"node-{node}").mkdir()
            lines = "\n".join([*self._PROPERTIES, properties(node), ""])
            self.brokers[node] = Broker(own, lines, ["--node", str(node), "--quorum", quorum])

        try:
            with ThreadPoolExecutor(3) as pool:  # none finishes starting until two have
                list(pool.map(start, (1, 2, 3)))
        except BaseException:
            self.close()
            raise
        self.servers = ",".join(broker.servers for broker in self.brokers.values())

    def leader_of(self, topic: str) -> Broker:
        """The leader of the topic's first partition, once every copy of it is up to date."""

        def leader() -> Broker | None:
            with (
                suppress(KafkaError),
                KafkaAdminClient(bootstrap_servers=self.servers.split(",")) as admin,
            ):
                for partition in admin.describe_topics([topic])[0]["partitions"]:
                    if partition["partition_index"] == 0 and len(partition["isr_nodes"]) == 3:
                        return self.brokers.get(partition["leader_id"])
            return None

        found = wait_for(leader, f"three copies of {topic}")
        assert found
        return found

    def transaction_coordinator(self) -> Broker:
        return self.leader_of("__transaction_state")  # it has one partition here

    def group_coordinator(self) -> Broker:
        return self.leader_of("__consumer_offsets")

    def close(self) -> None:
        for broker in self.brokers.values():
            broker.stop()


def flags(**options: object) -> list[str]:
    spelled = {f"--{name.replace('_', '-')}": value for name, value in options.items()}
    return [flag if value is True else f"{flag}={value}" for flag, value in spelled.items()]


class Subscriber:
    """A plain consumer of partition 0, which keeps all that it has read."""

    def __init__(self, servers: str, topic: str, isolation: str = "read_committed") -> None:
        self.records: list[Any] = []
        self._partition, self._patient_until = TopicPartition(topic, 0), 0.0
        self._consumer = KafkaConsumer(
            bootstrap_servers=servers.split(","),
            auto_offset_reset="earliest",
            isolation_level=isolation,
            metadata_max_age_ms=500,
            metrics_enabled=False,
            reconnect_backoff_max_ms=500,
            retry_backoff_ms=20,
            fetch_max_wait_ms=100,
            max_poll_records=100_000,
        )
        self._consumer.assign([self._partition])

    def read(self) -> list[Any]:
        """Read until a poll brings nothing, but allow up to ten seconds for the first answer."""
        self._patient_until = self._patient_until or time.monotonic() + 10
        while (batch := self._consumer.poll(timeout_ms=300)) or self._awaits_first_answer():
            self.records += batch.get(self._partition, [])
        return self.records

    def _awaits_first_answer(self) -> bool:
        unanswered = self._consumer.highwater(self._partition) is None
        return unanswered and time.monotonic() < self._patient_until

    def messages(self, at_least: int = 0, seconds: float = 120) -> list[Message]:
        wait_for(lambda: len(self.read()) >= at_least, f"{at_least} records", seconds)
        return [loads(record.value) for record in self.records]

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)
