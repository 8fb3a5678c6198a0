"""Tokens are fetched and renewed. tests/daemon/test_security.py signs in with them."""

import ssl

import pytest

from streamdeen.errors import SettingsError, UnavailableError
from streamdeen.kafka.client import Connection
from streamdeen.kafka.oauth import TokenProvider, TokenRequest
from streamdeen.settings import validate
from tests.support.clock import StoppedClock
from tests.support.tokens import TokenServer

SECRET = "s:é+c ret%"


@pytest.fixture
def server():
    with TokenServer("ana", SECRET, seconds=100) as server:
        yield server


def provider(server, read_secret=lambda: SECRET, clock=None):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    request = TokenRequest(server.url, "ana", read_secret, "kafka write", tls)
    return TokenProvider(request, {}, clock or StoppedClock())


def test_a_token_is_renewed_at_half_of_its_life_and_kept_while_that_fails(server, caplog):
    secrets = [SECRET]
    tokens = provider(server, lambda: secrets[-1], clock := StoppedClock())
    clock.now = 49
    assert [tokens.token()] == server.issued
    assert server.forms == [{"grant_type": "client_credentials", "scope": "kafka write"}]

    clock.now, server.secret = 50, "rotated"
    assert ([tokens.token(), tokens.token()], len(server.forms)) == (server.issued * 2, 2)
    assert "the client id and secret" in caplog.text
    assert "ret%" not in caplog.text
    secrets.append("rotated")
    clock.now = 52
    assert tokens.token() == server.issued[1]


@pytest.mark.parametrize(
    ("life", "requests"), [("", 2), (', "expires_in": "60"', 1), (', "expires_in": NaN', 2)]
)
def test_a_token_is_used_again_only_if_its_life_is_known(server, life, requests):
    server.reply = 200, f'{{"access_token": "first"{life}}}'
    tokens = provider(server)
    server.reply = 200, '{"access_token": "second"}'
    assert tokens.token() == ["first", "second"][requests - 1]


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        ((400, '{"error": "invalid_scope"}'), "--oauth-scope"),
        ((302, ""), "status 302"),
        ((200, "<html>Please sign in</html>"), "--oauth-token-url"),
        ((200, '{"access_token": "a\\u0001b=c"}'), "no token"),
        ((200, "[" * 100_000), "no token"),
    ],
    ids=range(5),
)
def test_a_reply_without_a_token_is_explained(server, reply, said):
    server.reply = reply
    with pytest.raises(UnavailableError, match=said):
        provider(server)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"oauth_token_url": None}, "needs --oauth-token-url"),
        ({"oauth_token_url": "127.0.0.1/token"}, "is a URL"),
        ({"oauth_token_url": "https://ana:hidden@127.0.0.1/token"}, "without a user"),
        ({"sasl_mechanism": "PLAIN"}, "need --sasl-mechanism OAUTHBEARER"),
        ({"security_protocol": "SSL"}, "need --security-protocol"),
        ({"oauth_extensions": "auth=x"}, "NAME=VALUE"),
        ({"oauth_extensions": "cluster"}, "NAME=VALUE"),
    ],
)
def test_options_that_do_not_fit_are_refused(changes, said):
    options = {
        "bootstrap_servers": "127.0.0.1:9092",
        "security_protocol": "SASL_SSL",
        "sasl_mechanism": "OAUTHBEARER",
        "oauth_token_url": "https://127.0.0.1/token",
    }
    with pytest.raises(SettingsError, match=said) as refusal:
        validate(Connection, options | changes)
    assert "hidden" not in str(refusal.value)
