import socket
from contextlib import ExitStack, suppress

import pytest
from benchmarks.harness import free_port, wait_for
from prometheus_client import CollectorRegistry, Gauge

from streamdeen.daemon import bounded_server
from streamdeen.daemon.health import STALL_SECONDS, Health, http_server
from streamdeen.errors import UnavailableError
from tests.support.clock import StoppedClock


def test_health_follows_the_progress_of_the_loop():
    health = Health(clock := StoppedClock())
    clock.now = STALL_SECONDS - 1
    assert (health.alive, health.ready) == (True, False)
    clock.now += 1
    assert not health.alive
    health.beat()
    assert health.alive


@pytest.fixture
def connect():
    """Open connections to a metrics port whose page is larger than a socket's buffers."""
    address, registry = ("127.0.0.1", free_port()), CollectorRegistry()
    Gauge("large", "x" * 2**24, registry=registry)
    with http_server(address, registry, Health(StoppedClock())), ExitStack() as stack:
        yield lambda: stack.enter_context(socket.create_connection(address, timeout=30))


@pytest.mark.parametrize(
    ("path", "status"), [("healthz", 200), ("readyz", 503), ("metrics", 200), ("other", 404)]
)
def test_head_gets_the_status_of_get_without_a_body(connect, path, status):
    (probe := connect()).sendall(f"HEAD /{path} HTTP/1.0\r\n\r\n".encode())
    with probe.makefile("rb") as reply:
        head, _, body = reply.read().partition(b"\r\n\r\n")
    assert (int(head.split()[1]), body) == (status, b"")


def is_dropped(connection):
    """Send one more byte, which fails once the server has closed its end."""
    with suppress(ConnectionError):
        connection.sendall(b"x")
        return False
    return True


def test_idle_connections_are_limited_and_keep_out_neither_a_probe_nor_a_scrape(
    connect, monkeypatch
):
    monkeypatch.setattr(bounded_server, "_REQUEST_SECONDS", 600)
    (scrape := connect()).sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
    assert scrape.recv(12) == b"HTTP/1.0 200"
    idle = [connect() for _ in range(bounded_server.MAX_CONNECTIONS + 20)]
    (probe := connect()).sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
    assert probe.recv(12) == b"HTTP/1.0 200"
    wait_for(lambda: all(map(is_dropped, idle[:22])), "the oldest to be dropped", 20)
    assert not any(map(is_dropped, idle[22:] * 2))
    with scrape.makefile("rb") as page:
        assert page.read().endswith(b"large 0.0\n")


@pytest.mark.parametrize(
    ("limit", "sent"),
    [("_REQUEST_SECONDS", b"GET /"), ("_ANSWER_SECONDS", b"GET /metrics HTTP/1.0\r\n\r\n")],
    ids=["a request that trickles in", "an answer that is never read"],
)
def test_a_slow_client_is_dropped(connect, monkeypatch, limit, sent):
    for name in ("_REQUEST_SECONDS", "_ANSWER_SECONDS"):
        monkeypatch.setattr(bounded_server, name, 0.2 if name == limit else 600)
    (connection := connect()).sendall(sent)
    wait_for(lambda: is_dropped(connection), "the client to be dropped", 20)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = http_server(taken.getsockname(), CollectorRegistry(), Health(StoppedClock()))
        with pytest.raises(UnavailableError, match=r"cannot listen on 127\.0\.0\.1:\d+"), server:
            pass
