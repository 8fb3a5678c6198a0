import math
import secrets
import threading
from contextlib import ExitStack, closing, contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from benchmarks.harness import STREAMDEEN, Subscriber, flags, free_port, wait_for
from kafka import KafkaConsumer
from prometheus_client.parser import text_string_to_metric_families

from streamdeen.daemon import loop
from streamdeen.daemon.settings import ServeSettings
from streamdeen.kafka.client import PROMPT_MS, Connection
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import create_missing
from streamdeen.stream.serialization import MSGPACK
from tests.support.clock import HastyClock
from tests.support.forking import ForkedProcess
from tests.support.streams import SMALL, WIDTH

_STEP_SECONDS = 0.5
_WITHOUT_PROXY = build_opener(ProxyHandler({}))


class Deployment:
    """Fresh topics and a state directory, with daemons in threads or in processes."""

    def __init__(self, broker, folder, stack, copies=1):
        self.connection = Connection(bootstrap_servers=broker.servers)
        self.input, self.output = (f"{side}-{secrets.token_hex(4)}" for side in ("in", "out"))
        self.state, self._folder, self._stack = folder / "state", folder, stack
        self.options = SMALL | {
            "bootstrap_servers": broker.servers,
            "input_topic": self.input,
            "output_topic": self.output,
            "state": self.state,
            "session_timeout": 3,
            "idle_timeout": 600,
        }
        self.port, self.clock = free_port(), HastyClock()
        create_missing(self.connection, {self.input: {}}, partitions=3, replication_factor=copies)

    def feed(self, events, *, close=False, per_record=7, topic=None):
        watermark = (events["time"][-1].as_py() // WIDTH + 1) * WIDTH if close else None
        plan = FeedPlan(topic or self.input, MSGPACK, per_record, None, watermark)
        feed(self.connection, events, plan, lambda _: None)

    def send(self, *values, key=None, partition=0, headers=None, timestamp_ms=None, **producing):
        with self.connection.producer(retry_backoff_ms=PROMPT_MS, **producing) as producer:
            sent = [
                producer.send(self.input, each, key, headers, partition, timestamp_ms)
                for each in values
            ]
            return [future.get().offset for future in sent]

    def subscriber(self, suffix=""):
        subscriber = Subscriber(self.connection.bootstrap_servers, self.output + suffix)
        return self._stack.enter_context(closing(subscriber))

    @contextmanager
    def serving(self, ready=True, **changes):
        options = ServeSettings(**self.options | {"metrics_port": self.port} | changes)
        stop, failures = threading.Event(), []

        def run():
            try:
                loop.serve(options, stop, self.clock)
            except Exception as error:
                failures.append(error)

        def has_started():
            if not ready:
                return self.get("/healthz")[0] == 200
            # A standby is ready too, and a daemon may be one until the group knows its topic.
            return self.metric("partitions") and self.get("/readyz")[0] == 200

        thread = threading.Thread(target=run)
        thread.start()
        try:
            wait_for(lambda: failures or has_started(), "the daemon to be ready")
            if not failures:
                yield thread
        finally:
            stop.set()
            thread.join()
            if failures:
                raise failures[0]

    def process(self, kind=ForkedProcess, **changes):
        command = [*STREAMDEEN, "serve", *flags(**self.options | changes)]
        process = kind(command, self._folder / f"{secrets.token_hex(4)}.log")
        self._stack.callback(process.kill)
        return process

    def get(self, path):
        try:
            with _WITHOUT_PROXY.open(f"http://127.0.0.1:{self.port}{path}") as reply:
                return reply.status, reply.read().decode()
        except HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name, **labels):
        lines = self.get("/metrics")[1].splitlines(keepends=True)
        own = "".join(line for line in lines if line.startswith(f"streamdeen_{name}"))
        families = text_string_to_metric_families(own)  # to parse them all would be slow
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"streamdeen_{name}" and labels.items() <= sample.labels.items()
        )

    def wait_for_metric(self, name, least, **labels):
        wait_for(lambda: self.metric(name, **labels) >= least, f"{name} to reach {least}", 60)

    def pass_time(self, seconds):
        """Skip ahead in steps, and let the daemon go round its loop after each."""
        steps = math.ceil(seconds / _STEP_SECONDS)
        for _ in range(steps):
            self.clock.skip(seconds / steps)
            self.wait_for_metric("poll_timestamp_seconds", self.clock.time())


@pytest.fixture
def _short_waits(request, monkeypatch):
    """Make the loop and the clients prompt, unless the test is about an outage of the broker."""
    if request.node.get_closest_marker("own_broker"):
        return
    monkeypatch.setattr(loop, "_POLL_SECONDS", 0.04)
    monkeypatch.setattr(loop, "_CHECK_SECONDS", 0.15)
    connect = Connection._connect

    def connect_promptly(connection, client, **options):
        fetching = {"fetch_max_wait_ms": 40} if client is KafkaConsumer else {}
        return connect(connection, client, **options | {"retry_backoff_ms": 10} | fetching)

    monkeypatch.setattr(Connection, "_connect", connect_promptly)


@pytest.fixture
def site(broker, tmp_path, _short_waits):
    with ExitStack() as stack:
        yield Deployment(broker, tmp_path, stack)


@pytest.fixture
def other_site(broker, tmp_path):
    with ExitStack() as stack:
        yield Deployment(broker, tmp_path / "other", stack)
