import socket
from pathlib import Path

import pytest
from benchmarks import harness

_OUTGOING = Path("/proc/sys/net/ipv4/ip_local_port_range")


@pytest.mark.skipif(not _OUTGOING.exists(), reason="only Linux has this file")
def test_no_outgoing_connection_can_take_a_free_port():
    first, last = map(int, _OUTGOING.read_text().split())
    if first < 32_000:
        pytest.skip("this system's range has been widened")
    assert not any(first <= harness.free_port() <= last for _ in range(10))


def test_a_port_is_given_out_once_and_a_server_can_take_it_again_and_again(monkeypatch):
    port = harness.free_port()
    monkeypatch.setattr(harness, "_PORTS", range(port, port + 1))
    for _ in range(2):
        with pytest.raises(OSError, match="no free port"):
            harness.free_port()
        socket.create_server(("127.0.0.1", port)).close()
