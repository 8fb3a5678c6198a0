"""The same rows give exactly the same events from a file, from a topic and from Python."""

import msgpack
import pytest

from streamdeen.api.inputs import EventReader
from streamdeen.ingest.files import read_events
from tests.support.records import as_json, read

NUMBERS = range(30)
T = 1711843200  # the clocks of Paris go forward an hour later


def flow(n):
    nanoseconds = T * 10**9 + n * 123_456_789_123
    return {
        "src_addr": f"192.0.2.{n % 3}",
        "src_port": n,
        "dst_addr": "::1",
        "time_received_ns": nanoseconds,
    }


def mail(n):
    sent = f"2024-03-31T{n % 5:02}:30:{n:02}.{n * 33_331:06}"
    return {"from": f"0{n % 4}", "to": ["bo", f"é{n % 3}"], "date": sent, "weight": f"{n}.1"}


def order(n):
    paid = f"{n % 12 + 1:02}/03/2024 08:{n:02}"
    return {"buyer": {"id": n % 4}, "sellers": "x; y", "paid": paid, "sum": n / 7, "shop": n % 2}


def wrapped(n):
    return {"timestamp": T + 99, "value": {"from": n % 3, "to": "bo", "time": T + n}}


def reading(n):
    return {
        "source": float(n % 3),
        "target": 2**62 + n % 2,
        "ts": str(1000 * T + 37 * n),
        "network": "4G",
    }


@pytest.mark.filterwarnings("ignore::streamdeen.errors.EventsWarning")
@pytest.mark.parametrize(
    ("row", "options"),
    [
        (flow, {}),
        (wrapped, {}),
        (mail, {"timezone": "Europe/Paris"}),
        (reading, {"network_column": "none"}),
        (reading, {"time_unit": "us"}),
        (
            order,
            {"columns": "buyer.id,sellers,paid,sum", "network_column": "shop", "split": ";"}
            | {"time_format": "%d/%m/%Y %H:%M", "timezone": "Asia/Kolkata"},
        ),
    ],
)
def test_a_file_a_topic_and_python_agree(tmp_path, row, options):
    rows, path = list(map(row, NUMBERS)), tmp_path / "events.jsonl"
    path.write_bytes(b"\n".join(map(as_json, rows)))
    tables = [
        read_events(str(path), **options).events,
        EventReader(options).read(rows, {}),
        read(*rows, **options).events,
        read(msgpack.packb(rows), **options).events,
    ]
    first, *others = (sorted(tuple(each.values()) for each in t.to_pylist()) for t in tables)
    assert len(first) >= len(rows)
    assert others == [first] * 3
