"""The private parts of kafka-python that streamdeen relies on are where it expects them."""

import time
from contextlib import closing

import pytest

from streamdeen.kafka import compat
from streamdeen.kafka.client import Connection
from streamdeen.kafka.compat import batches


@pytest.mark.parametrize(
    "changed",
    [compat.MendedNetwork, batches._Batch, batches._Fetcher, batches._Fetcher.PartitionRecords],
)
def test_every_method_that_is_replaced_still_exists(changed):
    """If one were renamed, its replacement would never be called, and nothing would say so."""
    methods = [name for name, each in vars(changed).items() if callable(each)]
    assert methods
    assert [name for name in methods if not hasattr(changed.__base__, name)] == []


def test_what_is_read_or_set_in_a_client_is_still_there(broker):
    connection = Connection(bootstrap_servers=broker.servers)
    with closing(connection.consumer(group_id="compat")) as consumer:
        assert isinstance(consumer._client, compat.MendedNetwork)
        assert not compat.is_throttled(consumer)
        assert compat.partitions_shared_out(consumer) is None
        assert compat.last_heartbeat(consumer) <= time.monotonic()
    producer = connection.producer()
    assert not compat.is_throttled(producer)
    assert producer._closed is False
    compat.abandon(producer)
    producer._sender.join(30)
    assert not producer._sender.is_alive()
