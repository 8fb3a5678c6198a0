import socket

import pytest
from prometheus_client import CollectorRegistry

from streamdeen.daemon.health import STALL_SECONDS, Health, http_server
from streamdeen.errors import UnavailableError


def test_health_follows_the_progress_of_the_loop():
    now = 0
    health = Health(clock=lambda: now)
    now = STALL_SECONDS - 1
    assert (health.alive, health.ready) == (True, False)
    now += 1
    assert not health.alive
    health.beat()
    assert health.alive


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = http_server(taken.getsockname(), CollectorRegistry(), Health())
        with pytest.raises(UnavailableError, match=r"cannot listen on 127\.0\.0\.1:\d+"), server:
            pass
