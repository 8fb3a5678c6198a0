"""TLS and SASL, against the real broker."""

import logging

import pytest
from kafka.admin import UserScramCredentialUpsertion

from streamdeen.connectors.kafka import connection
from streamdeen.connectors.kafka.connection import Connection
from streamdeen.errors import BrokerError, SettingsError
from tests.support.security import PASSWORD, USER
from tests.support.streams import forecast, teams


def secured(broker, protocol, **more):
    address = broker.listeners[protocol]
    return {
        "bootstrap_servers": address,
        "security_protocol": protocol,
        "ssl_ca_file": broker.ca_file,
    } | more


@pytest.mark.parametrize(
    "mechanism", ["client certificate", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
)
def test_the_daemon_signs_in_and_logs_no_secret(site, broker, mechanism, monkeypatch, caplog):
    options = secured(broker, "SASL_SSL", sasl_mechanism=mechanism, sasl_username=USER)
    if mechanism == "client certificate":
        options = secured(broker, "SSL", ssl_cert_file=broker.client_file)
    elif mechanism == "PLAIN":
        monkeypatch.setenv("STREAMDEEN_SASL_PASSWORD", PASSWORD)
    else:
        options["sasl_password_file"] = site.state.with_name("password")
        options["sasl_password_file"].write_text(PASSWORD + "\n")
        with site.connection.admin() as admin:
            credential = UserScramCredentialUpsertion(USER, mechanism, PASSWORD)
            admin.alter_user_scram_credentials([credential])

    events = teams(windows=2)
    site.feed(events, close=True)
    with caplog.at_level(logging.INFO), site.serving(**options):
        assert site.subscriber().messages(len(forecast(events))) == forecast(events)
    assert "reading partitions" in caplog.text
    assert PASSWORD not in caplog.text
    assert not any(PASSWORD.encode() in each.read_bytes() for each in site.state.iterdir())


def test_a_refusal_names_its_cause_and_not_the_password(broker, monkeypatch):
    monkeypatch.setattr(connection, "_BOOTSTRAP_MS", 3000)
    monkeypatch.setenv("STREAMDEEN_SASL_PASSWORD", "wrong-guess")
    with pytest.raises(BrokerError, match="refuses ana's password for PLAIN") as refusal:
        Connection(**secured(broker, "SASL_SSL", sasl_username=USER)).admin()
    assert "wrong-guess" not in str(refusal.value)
    with pytest.raises(BrokerError, match="certificate verify failed"):
        Connection(**secured(broker, "SSL", ssl_ca_file=None)).admin()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"security_protocol": "SASL_PLAINTEXT"}, "SASL needs --sasl-username"),
        ({"sasl_username": USER}, "needs --security-protocol"),
        ({"ssl_ca_file": "ca.pem"}, "need --security-protocol"),
        ({"security_protocol": "SSL", "ssl_ca_file": "absent.pem"}, "cannot load absent.pem"),
    ],
)
def test_half_of_a_secure_setup_never_connects_in_the_clear(broker, options, message):
    with pytest.raises(SettingsError, match=message):
        Connection(bootstrap_servers=broker.servers, **options).admin()
