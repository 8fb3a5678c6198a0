"""Connect to a Kafka cluster, with clients whose defaults lose no record.

This module also turns the clients' many kinds of failure into one `BrokerError`.
"""

import logging
import os
import re
import ssl
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError
from pydantic import AfterValidator, model_validator

from streamdeen.errors import BrokerError, SettingsError, UnavailableError
from streamdeen.kafka.compat import MendedNetwork
from streamdeen.kafka.compat.batches import MAX_MESSAGE_BYTES, use_safe_batches
from streamdeen.kafka.oauth import TokenProvider, TokenRequest
from streamdeen.settings import BaseSettings, Heading, option

BATCH_BYTES = 256 * 1024
PROMPT_MS = 20
"""A `retry_backoff_ms` for short commands. The client waits this long before its first look-up."""
_PASSWORD = "STREAMDEEN_SASL_PASSWORD"
_KEY_PASSWORD = "STREAMDEEN_SSL_KEY_PASSWORD"
_BOOTSTRAP_MS = 10_000


def _check_topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise ValueError("a topic's name has only letters, digits, '.', '_' and '-'")
    return name


def _check_servers(servers: str) -> str:
    for server in servers.split(","):
        match = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\])(?::(\d+))?", server.strip())
        if not match or not 0 < int(match[2] or 1) < 2**16:
            raise ValueError("brokers read like HOST:PORT, with commas between")
    return servers


def _check_token_url(url: str) -> str:
    # pydantic lets a SettingsError through, whereas a ValueError's message would show the URL.
    if "@" in url or "?" in url:
        raise SettingsError("--oauth-token-url takes a URL without a user, a password or a query")
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("a token endpoint is a URL, like https://login.example.com/oauth2/token")
    return url


def _parse_extensions(text: str) -> dict[str, str]:
    """Read SASL extensions, whose names and values RFC 7628 restricts."""
    pairs = [re.fullmatch(r"(?!auth=)([A-Za-z]+)=([ -~]+)", x.strip()) for x in text.split(",")]
    if not all(pairs):
        raise ValueError("extensions read like NAME=VALUE, with commas between")
    return {each[1]: each[2] for each in pairs if each}


def _check_extensions(text: str) -> str:
    _parse_extensions(text)
    return text


Topic = Annotated[str, AfterValidator(_check_topic)]


class Connection(BaseSettings):
    """The settings for reaching a Kafka cluster, with methods that make clients from them.

    Passwords are not fields. They are read from a file or the environment whenever a client is
    made, so they never appear on a command line.
    """

    bootstrap_servers: Annotated[str, AfterValidator(_check_servers)] = option(
        Heading.REQUIRED, "HOST:PORT", description="Kafka brokers to connect to, comma-separated"
    )
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = option(
        Heading.KAFKA,
        default="PLAINTEXT",
        description="how to connect to the brokers: SSL encrypts with TLS, and SASL signs in with "
        "a user name and password",
    )
    ssl_ca_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of the certificate authorities to trust (default: the system's)",
    )
    ssl_cert_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of this client's certificate, for brokers that ask for one",
    )
    ssl_key_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of this client's private key; if the key has a password, put that "
        f"in {_KEY_PASSWORD}",
    )
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = option(
        Heading.SECURITY,
        default="PLAIN",
        description="how to sign in under SASL; for OAUTHBEARER, the user name and password are "
        "the client id and secret",
    )
    sasl_username: str | None = option(
        Heading.SECURITY, "NAME", default=None, description="user name to sign in with under SASL"
    )
    sasl_password_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description=f"file that holds the SASL password, which may instead be put in {_PASSWORD}",
    )
    oauth_token_url: Annotated[str, AfterValidator(_check_token_url)] | None = option(
        Heading.SECURITY,
        "URL",
        default=None,
        description="endpoint that gives the tokens for OAUTHBEARER",
    )
    oauth_scope: str | None = option(
        Heading.SECURITY, "SCOPE", default=None, description="scope to ask for in each token"
    )
    oauth_extensions: Annotated[str, AfterValidator(_check_extensions)] | None = option(
        Heading.SECURITY,
        "NAME=VALUE",
        default=None,
        description="SASL extensions to send with each token, comma-separated",
    )

    @model_validator(mode="after")
    def _oauth_options_fit(self) -> Self:
        """Refuse options for OAuth that are incomplete, or would have no effect."""
        if self.sasl_mechanism != "OAUTHBEARER":
            if self.oauth_token_url or self.oauth_scope or self.oauth_extensions:
                raise ValueError("the options for OAuth need --sasl-mechanism OAUTHBEARER")
        elif not self.oauth_token_url:
            raise ValueError("OAUTHBEARER needs --oauth-token-url")
        elif not self.security_protocol.startswith("SASL"):
            raise ValueError("tokens need --security-protocol SASL_SSL or SASL_PLAINTEXT")
        return self

    def admin(self, **options: Any) -> KafkaAdminClient:
        """Connect an admin client. `options` are kafka-python's, here and below."""
        return self._connect(KafkaAdminClient, **options)

    def consumer(self, **options: Any) -> KafkaConsumer:
        """Connect a consumer that reads only committed records, and never skips any."""
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "metadata_max_age_ms": 3000,
            "max_poll_records": 10_000,
            "metrics_enabled": False,
            "receive_message_max_bytes": 2**31 - 1,  # a broker sends one batch, however large
        }
        consumer = self._connect(KafkaConsumer, **defaults | options)
        use_safe_batches(consumer)
        return consumer

    def producer(self, **options: Any) -> KafkaProducer:
        """Connect a producer that waits for all replicas, and creates no topics by accident."""
        defaults = {
            "allow_auto_create_topics": False,
            "max_request_size": MAX_MESSAGE_BYTES,
            "batch_size": BATCH_BYTES,
            "linger_ms": 20,
            "metrics_enabled": False,
        }
        return self._connect(KafkaProducer, **defaults | options)

    def _connect(self, client: type, **options: Any) -> Any:
        """Make a client. Passwords and keys are read anew for each, so they can be rotated."""
        networks: list[MendedNetwork] = []

        def new_network(**config: Any) -> MendedNetwork:
            networks.append(MendedNetwork(**config))
            return networks[-1]

        common = {
            "kafka_client": new_network,
            "bootstrap_servers": [each.strip() for each in self.bootstrap_servers.split(",")],
            "client_id": "streamdeen",
            "bootstrap_timeout_ms": _BOOTSTRAP_MS,
            "reconnect_backoff_max_ms": 2000,
            "security_protocol": self.security_protocol,
        }
        failure = f"cannot connect to Kafka at {self.bootstrap_servers}"
        if self.sasl_username:  # the client may miss the broker's reason for hanging up
            secret = "token" if self.oauth_token_url else "password"
            failure += f", or it refuses {self.sasl_username}'s {secret} for {self.sasl_mechanism}"
        try:
            with explained(failure):
                return client(**common, **self._tls(), **self._sasl(), **options)
        except BrokerError:
            for network in networks:  # the client leaves its thread and its sockets open
                network.close()
            raise

    def _tls(self) -> dict[str, Any]:
        """Load the TLS files, and return the client's options for them."""
        files = [each for each in (self.ssl_ca_file, self.ssl_cert_file, self.ssl_key_file) if each]
        if not self.security_protocol.endswith("SSL"):
            if files:
                raise SettingsError("TLS files need --security-protocol SSL or SASL_SSL")
            return {}
        password = os.environ.get(_KEY_PASSWORD, "")
        context = tls_context(self.ssl_ca_file, self.ssl_cert_file, self.ssl_key_file, password)
        return {"ssl_context": context}

    def _sasl(self) -> dict[str, Any]:
        """Read the password, and return the client's options for signing in."""
        if not self.security_protocol.startswith("SASL"):
            if self.sasl_username:
                raise SettingsError("a user needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
            return {}
        password, user = self._sasl_password(), str(self.sasl_username)
        if self.oauth_token_url:
            tls = tls_context(self.ssl_ca_file, None, None, "")
            tls.load_default_certs()  # the brokers' authority is often private, and this one public
            request = TokenRequest(
                self.oauth_token_url, user, self._sasl_password, self.oauth_scope, tls
            )
            extensions = _parse_extensions(self.oauth_extensions) if self.oauth_extensions else {}
            tokens = TokenProvider(request, extensions)
            return {"sasl_mechanism": self.sasl_mechanism, "sasl_oauth_token_provider": tokens}
        return {
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": user,
            "sasl_plain_password": password,
        }

    def _sasl_password(self) -> str:
        password = read_password(self.sasl_password_file, _PASSWORD)
        if not (self.sasl_username and password):
            raise SettingsError(
                f"SASL needs --sasl-username, and --sasl-password-file or {_PASSWORD}"
            )
        return password


def tls_context(
    ca_file: Path | None, cert_file: Path | None, key_file: Path | None, key_password: str
) -> ssl.SSLContext:
    """Load TLS files into a context that verifies the server's certificate and host name."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            context.load_cert_chain(cert_file, key_file, key_password)
    except OSError as error:
        files = ", ".join(str(each) for each in (ca_file, cert_file, key_file) if each)
        raise UnavailableError(f"cannot load {files}: {error}") from None
    return context


def read_password(path: Path | None, variable: str) -> str | None:
    """Return the password in a file, or without a file the one in an environment variable."""
    if path is None:
        return os.environ.get(variable)
    try:
        password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", "it is not UTF-8")
        raise UnavailableError(f"cannot read {path}: {reason}") from None
    if not password:
        raise UnavailableError(f"{path} holds no password")
    return password


class _FirstComplaint(logging.Handler):
    """Keeps the first warning that the client logs.

    The client reports most failures as a timeout, and names their cause only in its log.
    """

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        # It also warns at every sign-in without TLS, which is the cause of nothing.
        if not self.text and "in the clear" not in record.getMessage():
            self.text = record.getMessage()


def _is_from_the_client(error: Exception) -> bool:
    """Whether kafka-python raised this error.

    It raises plain errors too, such as a KeyError for a partition that is still being made.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals.get("__name__", "").startswith("kafka.")


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn the client's errors into a `BrokerError` that says what failed."""
    complaint, logger = _FirstComplaint(logging.WARNING), logging.getLogger("kafka")
    logger.addHandler(complaint)
    try:
        yield
    except Exception as error:
        if not isinstance(error, KafkaError) and not _is_from_the_client(error):
            raise
        cause = f" ({complaint.text[:300]})" if complaint.text else ""
        kind = "" if isinstance(error, KafkaError) else f"{type(error).__name__}: "
        raise BrokerError(f"{failure}: {kind}{error}{cause}") from error
    finally:
        logger.removeHandler(complaint)
