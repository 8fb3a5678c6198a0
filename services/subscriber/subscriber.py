"""An example subscriber, which prints the likeliest new links of each forecast.

It needs only kafka-python and msgpack. Give it the brokers and the daemon's output topic:

python subscriber.py HOST:PORT TOPIC
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgpack
from kafka import KafkaConsumer

Message = dict[str, Any]


def messages(servers: str, topic: str) -> Iterator[Message]:
    """Yield the topic's messages from its start. A record holds one message or a list of them.

    A record without a value is a tombstone, which says that its key has been deleted. It is yielded
    as a message of the type "tombstone".
    """
    consumer = KafkaConsumer(
        topic,
        bootstrap_servers=servers.split(","),
        auto_offset_reset="earliest",
        isolation_level="read_committed",  # Otherwise a crash can show a forecast twice.
    )
    for record in consumer:
        if record.value is None:
            kind, network, *label = json.loads(record.key)
            if kind != "batch":  # the vertices in a batch have tombstones of their own
                yield {"type": "tombstone", "network": network, "src": label[0] if label else None}
            continue
        is_json = record.value[:1] in b"{["
        content = json.loads(record.value) if is_json else msgpack.unpackb(record.value)
        yield from content if isinstance(content, list) else [content]


def forget(network: str, vertex: str | None) -> None:
    """Act on a tombstone.

    A subscriber that stores forecasts would delete the network here, or else the vertex's own lists
    and its entries in those of others.
    """
    if vertex is None:
        print(f"{network!r} has been retired", flush=True)
    else:
        print(f"{network!r} has forgotten {vertex!r}", flush=True)


def forecasts(servers: str, topic: str) -> Iterator[tuple[Message, list[Message]]]:
    """Yield each whole forecast: its `window` message and its `links` messages.

    The daemon sends the `links` messages first, so they are held until the `window` message comes.
    """
    pending = defaultdict(list)
    for message in messages(servers, topic):
        if message["type"] == "links":
            pending[message["network"]].append(message)
        elif message["type"] == "tombstone":
            forget(message["network"], message["src"])
        elif message["type"] == "window":
            links = pending.pop(message["network"], [])
            yield (
                message,
                [each for each in links if each["window_start"] == message["window_start"]],
            )


def main(servers: str, topic: str) -> None:
    for window, links in forecasts(servers, topic):
        print(f"{window['network']!r} from {window['window_start']}: {len(links)} vertices")
        for link in window["top_new_links"][:3]:
            print(f"  {link['src']!r} may meet {link['dst']!r}: {link['p']:.1%}")
        sys.stdout.flush()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
