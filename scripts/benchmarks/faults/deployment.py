"""A live deployment on three brokers: a producer of good events, two daemons and a subscriber."""

import itertools
import json
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.administration import SCRAM, set_password
from benchmarks.harness import STREAMDEEN, Cluster, Process, Subscriber, flags, free_port, wait_for
from streamdeen.kafka.client import Connection
from streamdeen.kafka.topics import create_missing

INPUTS, OUTPUT, USER = ("events", "more-events"), "forecasts", "streamdeen"
NETWORKS = ("red", "yellow", "green")
"""As keys, these names hash to the partitions 0, 1 and 2."""
WINDOW = 5
_VERTICES = 200
_SECONDS_BETWEEN_EVENTS = 0.05


class GoodEvent(NamedTuple):
    network: str
    src: str
    dst: str
    time: float


class Repeater:
    """Calls a function again and again in a thread. Closing it raises what the function raised."""

    def __init__(self, action: Callable[[], None], pause: float) -> None:
        self._stop, self._failures = threading.Event(), list[Exception]()

        def run() -> None:
            try:
                while not self._stop.wait(pause):
                    action()
            except Exception as error:
                self._failures.append(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        if self._failures:
            raise self._failures[0]


class Producer:
    """Sends events in order. Each has a pair of its own, so that it can be found again."""

    def __init__(self, connection: Connection) -> None:
        self.sent: list[GoodEvent] = []
        self.lag, self.is_paused, self.topics = 0.0, False, list(INPUTS)
        self.lock = threading.RLock()
        self._connection, self._client = connection, connection.producer()
        self._unconfirmed: list[Any] = []
        pairs = list(itertools.combinations(map(str, range(_VERTICES)), 2))
        order = np.random.default_rng(0).permutation(len(pairs))
        self._unused = ((network, *pairs[each]) for each in order for network in NETWORKS)

    def now(self) -> float:
        """The time of an event that is sent now."""
        return time.time() - self.lag

    def next_event(self) -> tuple[int, bytes]:
        """The partition that it belongs on, and its bytes. The caller must send it."""
        with self.lock:
            network, src, dst = next(self._unused)
            self.sent.append(event := GoodEvent(network, src, dst, self.now()))
        return NETWORKS.index(event.network), json.dumps(event._asdict()).encode()

    def send(self, value: bytes, partition: int, topic: str = INPUTS[0], **more: Any) -> None:
        with self.lock:
            self._unconfirmed.append(self._client.send(topic, value, partition=partition, **more))

    def send_next(self) -> None:
        with self.lock:
            if not self.is_paused:
                partition, value = self.next_event()
                self.send(value, partition, self.topics[len(self.sent) // 3 % len(self.topics)])

    def declare(self, watermark: float) -> None:
        for topic, partition in itertools.product(INPUTS, range(3)):
            self.send(b"[]", partition, topic, headers=[("watermark", repr(watermark).encode())])

    def confirm(self) -> None:
        """Raise unless the cluster has taken all that was sent."""
        with self.lock:
            while self._unconfirmed:
                self._unconfirmed.pop().get(120)

    def reconnect(self) -> None:
        """A recreated topic does not know this client's sequence numbers."""
        with self.lock:
            self.close()
            self._client = self._connection.producer()

    def close(self) -> None:
        self.confirm()
        self._client.close()


class Instance:
    """A daemon that is started again whenever it exits, as the systemd unit would start it."""

    def __init__(self, options: dict[str, object], folder: Path) -> None:
        self.port, self.starts, self.recovers = free_port(), 0, False
        self.lock = threading.Lock()
        """Hold it to keep the daemon from being started."""
        self._options, self._folder = options, folder
        self._start()

    @property
    def role(self) -> str:
        """`reading`, `standing` for a standby, or nothing while it starts."""
        words = [each for each in self.process.log.split() if each in ("reading", "standing")]
        return words[-1] if words and self.process.child.poll() is None else ""

    def supervise(self) -> None:
        with self.lock:
            status = self.process.child.poll()
            if status == 2 or "Traceback" in self.process.log:
                raise RuntimeError(f"a daemon failed for good:\n{self.process.log}")
            if status is not None:
                self._start()

    def close(self) -> None:
        self.process.stop()

    def _start(self) -> None:
        options = self._options | {"metrics_port": self.port}
        options |= {"recover": True} if self.recovers else {}
        log = self._folder / f"serve-{self.port}-{self.starts}.log"
        self.process = Process([*STREAMDEEN, "serve", *flags(**options)], log)
        self.starts += 1


class Deployment:
    """Starts everything, and leaves `stack` to stop it. Closing `running` stops the threads."""

    def __init__(self, folder: Path, stack: ExitStack, *, keyed: bool) -> None:
        ports = {node: free_port() for node in (1, 2, 3)}
        self.cluster = stack.enter_context(closing(Cluster(folder, lambda n: _sasl(ports[n]))))
        self.connection = Connection(bootstrap_servers=self.cluster.servers)
        self.keyed, self.state, self.password_file = keyed, folder / "state", folder / "password"
        self.password_file.write_text("first")
        set_password(self.connection, USER, "first")
        create_missing(
            self.connection, {each: {"max.message.bytes": "2000000"} for each in INPUTS}, 3, 3
        )
        create_missing(self.connection, {f"{OUTPUT}.dead-letters": {}}, 1, 3)
        options = {
            "bootstrap_servers": ",".join(f"127.0.0.1:{port}" for port in ports.values()),
            "security_protocol": "SASL_PLAINTEXT",
            "sasl_mechanism": SCRAM,
            "sasl_username": USER,
            "sasl_password_file": self.password_file,
            "input_topic": ",".join(INPUTS),
            "output_topic": OUTPUT,
            "replication_factor": 3,
            "state": self.state,
            "window": WINDOW,
            "communities": 4,
            "top_k": 3,
            "max_networks": 6,
            "session_timeout": 4,
        } | ({"keyed": True} if keyed else {})
        self.forecast_times: dict[str, list[float]] = {network: [] for network in NETWORKS}
        self.most_checkpoints = 0
        self.instances = [stack.enter_context(closing(Instance(options, folder))) for _ in range(2)]
        self.running = stack.enter_context(ExitStack())
        self.running.enter_context(closing(Repeater(self._supervise, pause=0.2)))
        self.wait_for_both()
        self.subscriber = stack.enter_context(closing(Subscriber(self.cluster.servers, OUTPUT)))
        self.producer = stack.enter_context(closing(Producer(self.connection)))
        self.running.enter_context(closing(Repeater(self._subscribe, pause=0)))
        sending = Repeater(self.producer.send_next, _SECONDS_BETWEEN_EVENTS)
        self.running.enter_context(closing(sending))

    def wait_for_both(self) -> None:
        def settled() -> bool:
            roles = [each.role for each in self.instances]
            return all(roles) and "reading" in roles

        wait_for(settled, "both daemons to join their group", 300)

    def worker(self) -> Instance:
        self.wait_for_both()
        return next(each for each in self.instances if each.role == "reading")

    def wait_for_forecast(self) -> None:
        """Wait until every network has had another."""
        now, networks = time.monotonic(), self.forecast_times.values()
        wait_for(lambda: all(each and each[-1] > now for each in networks), "forecasts", 300)

    def _subscribe(self) -> None:
        count = len(self.subscriber.records)
        for record in self.subscriber.read()[count:]:
            kind, network, *_ = json.loads(record.key)
            if kind == "window" and network in NETWORKS:
                self.forecast_times[network].append(time.monotonic())

    def _supervise(self) -> None:
        for instance in self.instances:
            instance.supervise()
        for folder in [self.state, *self.state.glob("partition-*")]:
            count = len(list(folder.glob("*.checkpoint")))
            self.most_checkpoints = max(self.most_checkpoints, count)


def _sasl(port: int) -> str:
    """A listener on which a client must sign in again every twenty seconds."""
    module = "org.apache.kafka.common.security.scram.ScramLoginModule"
    prefix = "listener.name.sasl_plaintext.scram-sha-256"
    lines = [
        f"listeners=SASL_PLAINTEXT://127.0.0.1:{port}",
        "listener.security.protocol.map="
        "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT",
        f"sasl.enabled.mechanisms={SCRAM}",
        f"{prefix}.sasl.jaas.config={module} required;",
        f"{prefix}.connections.max.reauth.ms=20000",
    ]
    return "\n".join(lines)
