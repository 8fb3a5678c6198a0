"""How fast events get in: from a file, and through real Kafka."""

import re
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock
from urllib.request import ProxyHandler, build_opener

import msgpack
import numpy as np
import pyarrow.compute as pc
import pyarrow.csv
from kafka import TopicPartition

from benchmarks.harness import STREAMDEEN, Broker, Process, flags, free_port, wait_for
from benchmarks.streams import HOUR
from benchmarks.tables import show
from streamdeen.ingest.files import read_events
from streamdeen.kafka.client import Connection
from streamdeen.kafka.producer import OutgoingRecord, send_all
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.state import numbered_pairs
from streamdeen.pipeline.window_processor import WindowProcessor, WindowStats
from streamdeen.replay import Output, Replay
from streamdeen.settings import Settings
from streamdeen.stream.windows import ClosedWindow

_FILE = "sp_copresence_workplace2015"


def reading(data: Path) -> None:
    settings = Settings(window=HOUR)

    def to_pairs(processor: WindowProcessor, window: ClosedWindow) -> WindowStats:
        """Stand in for closing a window: reduce its events to pairs, with no fit or forecast."""
        ids = processor.network.ids
        if len(window.events):
            ids, _ = numbered_pairs(ids, window.events, settings)
        processor.network = processor.network._replace(ids=ids, start=window.end)
        return WindowStats()

    def ours() -> None:
        events = read_events(str(data / f"{_FILE}.csv.gz")).events
        with mock.patch.object(WindowProcessor, "close", to_pairs):
            list(Replay(events, settings).run(Output(None)))

    def arrow() -> None:
        table = pyarrow.csv.read_csv(data / f"{_FILE}.csv.gz")
        table = table.append_column("window", pc.divide(table["time"], HOUR))
        table.group_by(["window", "src", "dst"]).aggregate([([], "count_all")])

    a, b = (min(timeit.repeat(each, number=1, repeat=9)) for each in (ours, arrow))
    row = [f"{a:.2f}", f"{b:.2f}", f"{a / b:.1f}"]
    show(f"Reading and windowing {_FILE}, in seconds.", ["ours", "pyarrow", "ratio"], [row])


class _Shape(NamedTuple):
    """A way of writing an event, given its ends and its time, and the options that read it."""

    write: Callable[[str, str, int], Any]
    options: dict[str, str]


_SHAPES = {
    "plain": _Shape(lambda src, dst, at: {"src": src, "dst": dst, "time": at}, {}),
    "other names, in ms": _Shape(
        lambda src, dst, at: {"source": src, "target": dst, "timestamp": 1000 * at}, {}
    ),
    "nested, with --columns": _Shape(
        lambda src, dst, at: {"actor": {"login": src}, "repo": {"name": dst}, "at": at},
        {"columns": "actor.login,repo.name,at"},
    ),
}


def intake() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        connection = Connection(bootstrap_servers=broker.servers)
        for per_record, count in ((1, 300_000), (1000, 3_000_000)):
            rates = []
            for number, (name, shape) in enumerate(_SHAPES.items()):
                topic = f"events-{per_record}-{number}"
                create_missing(connection, {topic: {}})
                with connection.producer() as producer:
                    values = _record_values(shape, per_record, count)
                    send_all(producer, (OutgoingRecord(topic, None, each) for each in values))
                bare = max(_bare_rate(connection, topic, count) for _ in range(2))
                ours = _daemon_rate(broker.servers, topic, count, Path(folder), shape.options)
                rates.append(ours)
                ratios = [f"{ours / bare:.0%}", f"{ours / rates[0]:.0%}"]
                rows.append([f"{per_record:,}", name, f"{ours:,.0f}", f"{bare:,.0f}", *ratios])
    heads = ["events a record", "shape", "serve", "a loop that polls and unpacks"]
    heads += ["ratio to that loop", "ratio to the plain shape"]
    show("Events a second through Kafka, while no window closes.", heads, rows)


def _record_values(shape: _Shape, per_record: int, count: int) -> Iterator[bytes]:
    """Yield msgpack records that hold `count` events in all, the same ones for every shape."""
    sources, targets = np.random.default_rng(0).integers(10**5, size=(2, count)) * 2 + [[0], [1]]
    times = (10**9 + row // 100 for row in range(count))
    events = map(shape.write, map(str, sources), map(str, targets), times)
    while record := list(islice(events, per_record)):
        yield msgpack.packb(record if per_record > 1 else record[0])


def _bare_rate(connection: Connection, topic: str, count: int) -> float:
    with connection.consumer(auto_offset_reset="earliest") as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        began, seen = time.perf_counter(), 0
        while seen < count:
            for records in consumer.poll(timeout_ms=200).values():
                for record in records:
                    content = msgpack.unpackb(record.value)
                    seen += len(content) if type(content) is list else 1
        return count / (time.perf_counter() - began)


def _daemon_rate(
    servers: str, topic: str, count: int, folder: Path, fields: dict[str, str]
) -> float:
    port, opener = free_port(), build_opener(ProxyHandler({}))

    def taken() -> float:
        with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
            return float(re.findall(rb"\nstreamdeen_events_total (\S+)", reply.read())[0])

    options = flags(
        bootstrap_servers=servers,
        input_topic=topic,
        output_topic=f"{topic}-out",
        window="3650d",
        state=folder / topic,
        metrics_port=port,
        **fields,
    )
    with Process([*STREAMDEEN, "serve", *options], folder / "serve.log") as daemon:
        daemon.wait_for_log("reading partitions")
        before, began = taken(), time.perf_counter()
        wait_for(lambda: taken() == count, "the events to be taken in")
        return (count - before) / (time.perf_counter() - began)
