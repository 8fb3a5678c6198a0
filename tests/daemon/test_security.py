"""TLS, SASL, rights and quotas, against the real broker."""

import logging
import ssl
import threading
import time

import pytest
from benchmarks.administration import SCRAM, set_password, set_quota
from benchmarks.harness import flags, wait_for
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

from streamdeen.cli import main
from streamdeen.errors import BrokerError, SettingsError
from streamdeen.kafka import client, group, producer
from streamdeen.kafka.client import Connection
from streamdeen.kafka.dead_letters import resend
from streamdeen.kafka.topics import create_missing
from tests.support.security import PASSWORD, USER
from tests.support.streams import in_windows, reference, teams
from tests.support.tokens import TokenServer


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
        assert site.subscriber().messages(len(reference(events))) == reference(events)
    assert "reading partitions" in caplog.text
    assert PASSWORD not in caplog.text
    assert not any(PASSWORD.encode() in each.read_bytes() for each in site.state.iterdir())


def test_the_daemon_outlives_its_tokens_and_an_outage_of_their_server(
    site, broker, monkeypatch, caplog
):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(broker.folder / "server.pem")
    monkeypatch.setenv("STREAMDEEN_SASL_PASSWORD", PASSWORD)
    events = teams(windows=3)

    def forecast(window):
        site.feed(in_windows(events, window, window + 1), close=True)
        expected = reference(in_windows(events, 0, window + 1))
        assert site.subscriber().messages(len(expected)) == expected

    with TokenServer(USER, PASSWORD, seconds=4, tls=tls) as tokens:
        options = secured(broker, "SASL_SSL", sasl_mechanism="OAUTHBEARER", sasl_username=USER)
        options |= {"oauth_token_url": tokens.url, "oauth_extensions": "cluster=a,pool=b"}
        with caplog.at_level(logging.INFO), site.serving(**options):
            forecast(0)
            time.sleep(tokens.seconds)
            forecast(1)
            assert site.metric("broker_errors_total") == 0

            tokens.reply = 503, ""
            wait_for(lambda: "status 503 and no token" in caplog.text, "a token to be missed")
            time.sleep(tokens.seconds)
            tokens.reply = None
            forecast(2)
    assert not any(secret in caplog.text for secret in (PASSWORD, *tokens.issued))


def test_a_refusal_names_its_cause_and_not_the_password(broker, monkeypatch):
    monkeypatch.setattr(client, "_BOOTSTRAP_MS", 3000)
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
    ],
)
def test_half_of_a_secure_setup_never_connects_in_the_clear(broker, options, message):
    with pytest.raises(SettingsError, match=message):
        Connection(bootstrap_servers=broker.servers, **options).admin()


def new_user(site, broker):
    """Make a SCRAM user with just the documented rights, and return the options for them."""
    name, path = f"user-{site.output}", site.state.with_name("password")
    path.write_text("first")
    set_password(site.connection, name, "first")
    least = [
        ("TOPIC", site.input, "LITERAL", "READ"),
        ("TOPIC", site.output, "PREFIXED", "WRITE"),
        ("TOPIC", site.output, "PREFIXED", "CREATE"),
        ("TOPIC", f"{site.output}.commits", "LITERAL", "READ"),
        ("GROUP", f"streamdeen.{site.output}", "LITERAL", "READ"),
        ("TRANSACTIONAL_ID", f"streamdeen.{site.output}.", "PREFIXED", "WRITE"),
    ]
    grant(site, name, least)
    more = {"sasl_mechanism": SCRAM, "sasl_username": name, "sasl_password_file": path}
    return secured(broker, "SASL_SSL", **more)


def grant(site, user, rights):
    with site.connection.admin() as admin:
        for kind, name, pattern, operation in rights:
            resource = ResourcePattern(ResourceType[kind], name, ACLResourcePatternType[pattern])
            allowed = ACLOperation[operation], ACLPermissionType.ALLOW
            assert not admin.create_acls([ACL(f"User:{user}", "*", *allowed, resource)])["failed"]


def test_the_documented_rights_are_enough_even_for_a_letter_of_unknown_limit(site, broker):
    events, letters = teams(windows=2), f"{site.output}.dead-letters"
    create_missing(site.connection, {letters: {"max.message.bytes": "300000"}})
    site.send(b"x" * 400_000)
    site.feed(events, close=True)
    options = new_user(site, broker)
    with site.serving(**options):
        assert site.subscriber().messages(len(reference(events))) == reference(events)
        site.send(b"nonsense")
        site.wait_for_metric("rejects_total", 3)
    assert ["cut" in dict(e.headers) for e in site.subscriber(".dead-letters").read()] == [1, 0]

    user = Connection(**options)
    with pytest.raises(BrokerError):
        resend(user, letters, "unreadable")
    for_resending = [
        ("TOPIC", site.input, "LITERAL", "WRITE"),
        ("TOPIC", letters, "LITERAL", "READ"),
        ("GROUP", f"streamdeen.{letters}.", "PREFIXED", "READ"),
    ]
    grant(site, options["sasl_username"], for_resending)
    assert resend(user, letters, "unreadable") == (1, 1)


def test_a_forecast_that_takes_longer_than_any_timeout_gets_through_a_quota(
    site, broker, monkeypatch
):
    monkeypatch.setattr(producer, "_STALL_SECONDS", 3)
    options, events = new_user(site, broker), teams(windows=1, per_window=2000, size=750)
    set_quota(site.connection, options["sasl_username"], 50_000)
    site.feed(events, close=True, per_record=500)
    with site.serving(**options):
        assert site.subscriber().messages(len(reference(events))) == reference(events)
        site.wait_for_metric("forecasts_total", 1)
        assert site.metric("commit_seconds_sum") > producer._STALL_SECONDS, "it was throttled"
        assert site.metric("broker_errors_total") == 0


@pytest.mark.own_broker
def test_a_rotated_password_and_a_rotated_certificate_are_read_again(
    site, other_site, broker, monkeypatch
):
    monkeypatch.setattr(client, "_BOOTSTRAP_MS", 2000)
    monkeypatch.setattr(group, "_GRACE_SECONDS", 2)
    events, by_password = teams(windows=2), new_user(site, broker)
    certificate, password = site.state.with_name("client.pem"), by_password["sasl_password_file"]
    certificate.write_bytes(broker.client_certificate(valid_for=12))
    by_certificate, expiry = secured(broker, "SSL", ssl_cert_file=certificate), time.time() + 13
    with site.serving(**by_password), other_site.serving(**by_certificate):
        set_password(site.connection, by_password["sasl_username"], "second")
        password.unlink()
        certificate.write_bytes(b"half written")
        broker.stop()  # connections that are open stay signed in
        time.sleep(max(expiry - time.time(), 0))
        broker.start()
        assert [each.get("/readyz")[0] for each in (site, other_site)] == [503, 503]
        password.write_text("second")
        certificate.write_bytes(broker.client_certificate(valid_for=3600))
        for each in (site, other_site):
            each.feed(events, close=True)
            assert each.subscriber().messages(len(reference(events))) == reference(events)
            each.wait_for_metric("ready", 1)


def test_a_secret_that_cannot_be_read_is_no_wrong_setting(tmp_path, capsys):
    """So the exit status is 1, after which the systemd unit starts the daemon again."""
    (tmp_path / "empty").touch()
    sasl = flags(security_protocol="SASL_SSL", sasl_username=USER)
    for options in (
        [*sasl, f"--sasl-password-file={tmp_path / 'absent'}"],
        [*sasl, f"--sasl-password-file={tmp_path / 'empty'}"],
        flags(security_protocol="SSL", ssl_ca_file=tmp_path / "absent"),
    ):
        assert main(["tail", "--topic=a", "--bootstrap-servers=127.0.0.1:1", *options]) == 1
        assert str(tmp_path) in capsys.readouterr().err


def test_a_connection_that_fails_leaves_no_thread_behind(broker, monkeypatch):
    monkeypatch.setattr(client, "_BOOTSTRAP_MS", 300)
    distrustful, before = (
        Connection(**secured(broker, "SSL", ssl_ca_file=None)),
        threading.enumerate(),
    )
    for connect in (distrustful.admin, distrustful.consumer, distrustful.producer):
        with pytest.raises(BrokerError):
            connect()
    assert set(threading.enumerate()) <= set(before)
