"""The accidents that befall a live deployment: of clocks, records, daemons and the cluster."""

import json
import secrets
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np
from kafka import TopicPartition

from benchmarks import administration
from benchmarks.administration import raw_batch, raw_record, send_batch
from benchmarks.faults.deployment import INPUTS, OUTPUT, USER, WINDOW, Deployment, Repeater
from benchmarks.faults.killing import wait_for_a_commit
from benchmarks.harness import Broker, wait_for
from streamdeen.kafka.compat.batches import MAX_MESSAGE_BYTES
from streamdeen.kafka.dead_letters import resend

_LETTERS = f"{OUTPUT}.dead-letters"


class Accidents:
    """Each public method is one accident. It returns once its cause has been removed."""

    def __init__(self, site: Deployment, random: np.random.Generator) -> None:
        self._site, self._producer, self._random = site, site.producer, random
        self.unreadable = 0
        """The records sent so far that should each get one such dead letter."""

    # Clocks. Events with wrong times have networks of their own, which share the watermark.

    def one_event_ahead(self) -> None:
        self._send_wrong(self._random.choice([7, 30, 100, 4500]), count=1)

    def a_batch_ahead(self) -> None:
        self._send_wrong(self._random.choice([30, 100, 7200]), self._random.choice([10, 25, 500]))

    def a_fast_producer(self) -> None:
        self._send_wrong_for_a_while(self._random.choice([8, 40, 7200]))

    def a_slow_producer(self) -> None:
        self._send_wrong_for_a_while(self._random.choice([-3, -60, -(10**9)]))

    def a_pause_and_then_a_lag(self) -> None:
        self._producer.is_paused, seconds = True, self._random.uniform(8, 35)
        time.sleep(seconds)
        self._producer.lag += seconds
        self._producer.is_paused = False
        self._site.wait_for_forecast()

    def the_stream_catches_up(self) -> None:
        self._producer.lag = 0

    def a_frontier_in_the_future(self) -> None:
        """A producer declares it by mistake. The operator recovers, and resends what was late."""
        self._producer.declare(time.time() + 3600)
        time.sleep(3 * WINDOW)
        with self._recovering():
            for instance in self._site.instances:
                instance.process.stop()
        resend(self._site.connection, _LETTERS, "late")

    # Records

    def a_record_that_unpacks_to_34_mib(self) -> None:
        self._send_among_good_events(value=bytes(34 * 2**20))
        self.unreadable += 1

    def a_record_too_large_for_a_letter(self) -> None:
        self._producer.send(b"?" + secrets.token_bytes(1_500_000), self._partition())
        self.unreadable += 1

    def a_header_that_is_not_utf8(self) -> None:
        self._send_among_good_events(value=b"[]", header=b"caf\xe9")

    def nonsense(self) -> None:
        self._producer.send(b"?" + secrets.token_bytes(20), self._partition())
        self.unreadable += 1

    def late_events_of_many_networks(self) -> None:
        events = [
            {"src": "a", "dst": "b", "time": 0, "network": secrets.token_hex(4)} for _ in range(50)
        ]
        self._producer.send(json.dumps(events).encode(), self._partition())

    def events_on_the_wrong_partition(self) -> None:
        for _ in range(10):
            partition, value = self._producer.next_event()
            self._producer.send(value, (partition + 1) % 3)

    # Daemons

    def a_kill(self) -> None:
        self._site.worker().process.kill()
        self._site.wait_for_forecast()

    def a_kill_during_a_commit(self) -> None:
        worker = self._site.worker()
        wait_for_a_commit(self._site.state, set(self._site.state.rglob("*.checkpoint")))
        time.sleep(self._random.uniform(0, 0.1))
        worker.process.kill()
        self._site.wait_for_forecast()

    def a_stop(self) -> None:
        if status := self._site.worker().process.stop():
            raise RuntimeError(f"SIGTERM ended the daemon with {status}")
        self._site.wait_for_forecast()

    def a_freeze(self) -> None:
        child = self._site.worker().process.child
        child.send_signal(signal.SIGSTOP)
        time.sleep(self._random.uniform(3, 12))
        child.send_signal(signal.SIGCONT)
        self._site.wait_for_forecast()

    def a_busy_metrics_port(self) -> None:
        worker = self._site.worker()
        with worker.lock:
            worker.process.kill()
            squatter, starts = socket.create_server(("127.0.0.1", worker.port)), worker.starts
        with squatter:
            wait_for(lambda: worker.starts > starts + 1, "the daemon to fail and be started again")

    def an_unreadable_secret(self) -> None:
        worker, path = self._site.worker(), self._site.password_file
        hidden, starts = path.rename(path.with_suffix(".hidden")), worker.starts
        worker.process.kill()
        wait_for(lambda: worker.starts > starts + 1, "the daemon to fail and be started again")
        hidden.rename(path)
        self._site.wait_for_forecast()

    # The cluster

    def the_input_leader_dies(self) -> None:
        self._kill(self._site.cluster.leader_of(INPUTS[0]))

    def the_output_leader_dies(self) -> None:
        self._kill(self._site.cluster.leader_of(OUTPUT))

    def the_transaction_coordinator_dies(self) -> None:
        self._kill(self._site.cluster.transaction_coordinator())

    def the_group_coordinator_dies(self) -> None:
        self._kill(self._site.cluster.group_coordinator())

    def commits_are_refused(self) -> None:
        administration.set_largest_message(self._site.connection, OUTPUT, 200)
        time.sleep(3 * WINDOW)
        administration.set_largest_message(self._site.connection, OUTPUT, MAX_MESSAGE_BYTES)
        self._site.wait_for_forecast()

    def a_quota_of_100_kb_a_second(self) -> None:
        administration.set_quota(self._site.connection, USER, 100_000)
        for _ in range(2):
            self._producer.send(b"?" + secrets.token_bytes(900_000), self._partition())
            self.unreadable += 1
        for _ in range(3):
            self._site.wait_for_forecast()
        administration.set_quota(self._site.connection, USER, None)

    def the_password_is_rotated(self) -> None:
        password = secrets.token_hex(8)
        administration.set_password(self._site.connection, USER, password)
        self._site.password_file.write_text(password)
        time.sleep(20)  # by when every connection has had to sign in again
        self._site.wait_for_forecast()

    def an_input_topic_is_recreated(self) -> None:
        """The daemons refuse it, and the operator starts them with --recover."""
        site, topic = self._site, INPUTS[1]
        self._producer.topics = [INPUTS[0]]
        self._producer.confirm()
        wait_for(lambda: self._is_consumed(topic), f"all of {topic} to be committed")
        worker = site.worker().process
        administration.recreate(site.connection, topic, partitions=3, copies=3)
        self._producer.reconnect()
        for partition in range(3):  # so that the saved offsets exist in the new topic too
            for _ in range(len(self._producer.sent) // 5):
                self._producer.send(b"[]", partition, topic)
        self._producer.topics = list(INPUTS)
        with self._recovering():
            wait_for(lambda: worker.child.poll() is not None, "the daemon to refuse the new topic")
            for instance in site.instances:
                instance.process.stop()
        if "recreated" not in worker.log:
            raise RuntimeError(f"the daemon did not say why it stopped:\n{worker.log}")

    def _partition(self) -> int:
        return int(self._random.integers(3))

    def _send_wrong(self, error: float, count: int) -> None:
        partition, when = self._partition(), self._producer.now() + float(error)
        event = {"src": "a", "dst": "b", "time": when, "network": f"wrong-{partition}"}
        self._producer.send(json.dumps([event] * count).encode(), partition)

    def _send_wrong_for_a_while(self, error: float) -> None:
        with closing(Repeater(lambda: self._send_wrong(error, count=1), pause=0.2)):
            time.sleep(2 * WINDOW)

    def _send_among_good_events(self, value: bytes, header: bytes | None = None) -> None:
        headers = [(header, b"")] if header else []
        odd = raw_record(value, 1, headers=headers)
        with self._producer.lock:  # so that the good events stay in order
            self._producer.confirm()
            partition, good = self._producer.next_event()
            batch = raw_batch([raw_record(b"[]"), odd, raw_record(good, 2, headers=headers)])
            send_batch(self._site.connection, INPUTS[0], partition, batch)

    def _kill(self, broker: Broker) -> None:
        time.sleep(self._random.uniform(0, WINDOW))
        broker.stop()
        self._site.wait_for_forecast()
        broker.start()
        for topic in (*INPUTS, OUTPUT):
            self._site.cluster.leader_of(topic)

    def _is_consumed(self, topic: str) -> bool:
        with self._site.connection.consumer(group_id=f"streamdeen.{OUTPUT}") as consumer:
            ends = consumer.end_offsets([TopicPartition(topic, each) for each in range(3)])
            return all((consumer.committed(each) or 0) >= end for each, end in ends.items())

    @contextmanager
    def _recovering(self) -> Iterator[None]:
        """Daemons that start within, or before the next forecasts, have --recover."""
        for instance in self._site.instances:
            instance.recovers = True
        yield
        self._site.wait_for_both()
        for _ in range(2):
            self._site.wait_for_forecast()
        for instance in self._site.instances:
            instance.recovers = False
            instance.process.stop()
            self._site.wait_for_both()


Accident = Callable[[Accidents], None]
