import secrets

from streamdeen.kafka.client import Connection
from streamdeen.kafka.consumer import read_all
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import create_missing
from streamdeen.stream.events import concatenate
from streamdeen.stream.serialization import JSON
from streamdeen.stream.unpacking import loads
from tests.support.streams import teams


def test_networks_keep_to_their_keys_partitions_and_each_partition_to_the_order_of_time(broker):
    cluster, topic, names = (
        Connection(bootstrap_servers=broker.servers),
        secrets.token_hex(4),
        "abcde",
    )
    create_missing(cluster, {topic: {}}, partitions=3)
    events = concatenate(teams(3, seed=n, network=name) for n, name in enumerate(names)).sort_by(
        "time"
    )
    feed(cluster, events, FeedPlan(topic, JSON, 7, None, None), lambda _: None)
    records = [record for batch in read_all(cluster, topic) for record in batch]
    with cluster.producer() as producer:
        home = {name: producer.send(topic, b"[]", name.encode()).get().partition for name in names}

    for partition in range(3):
        sent = [
            event for each in records if each.partition == partition for event in loads(each.value)
        ]
        expected = [
            each
            for each in events.drop_columns("weight").to_pylist()
            if home[each["network"]] == partition
        ]
        assert sent == expected
