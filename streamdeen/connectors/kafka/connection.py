"""How to reach a cluster, and clients whose defaults lose nothing."""

import logging
import os
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError
from pydantic import AfterValidator, Field

from streamdeen.errors import BrokerError, SettingsError
from streamdeen.settings import Options

MAX_MESSAGE_BYTES = 32 * 2**20
PROMPT_MS = 20
"""A `retry_backoff_ms` for short commands. The client waits as long before its first look-up."""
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


Topic = Annotated[str, AfterValidator(_check_topic)]


class Connection(Options):
    bootstrap_servers: Annotated[str, AfterValidator(_check_servers)] = Field(
        description="brokers as HOST:PORT, with commas between"
    )
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = Field(
        default="PLAINTEXT", description="as in Kafka's own clients"
    )
    ssl_ca_file: Path | None = Field(default=None, description="authorities to trust, as PEM")
    ssl_cert_file: Path | None = Field(default=None, description="this client's certificate")
    ssl_key_file: Path | None = Field(
        default=None, description=f"its private key; a password for that goes in {_KEY_PASSWORD}"
    )
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = Field(
        default="PLAIN", description="as in Kafka's own clients"
    )
    sasl_username: str | None = Field(default=None, description="the user to sign in as")
    sasl_password_file: Path | None = Field(
        default=None, description=f"holds the user's password, unless {_PASSWORD} does"
    )

    def admin(self) -> KafkaAdminClient:
        return self._connect(KafkaAdminClient)

    def consumer(self, **options: Any) -> KafkaConsumer:
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "metadata_max_age_ms": 3000,
            "max_poll_records": 10_000,
            "metrics_enabled": False,
        }
        return self._connect(KafkaConsumer, **defaults | options)

    def producer(self, **options: Any) -> KafkaProducer:
        defaults = {
            "allow_auto_create_topics": False,
            "max_request_size": MAX_MESSAGE_BYTES,
            "batch_size": 256 * 1024,
            "linger_ms": 20,
            "metrics_enabled": False,
        }
        return self._connect(KafkaProducer, **defaults | options)

    def _connect(self, client: type, **options: Any) -> Any:
        common = {
            "bootstrap_servers": [each.strip() for each in self.bootstrap_servers.split(",")],
            "client_id": "streamdeen",
            "bootstrap_timeout_ms": _BOOTSTRAP_MS,
            "reconnect_backoff_max_ms": 2000,
            "security_protocol": self.security_protocol,
        }
        failure = f"cannot connect to Kafka at {self.bootstrap_servers}"
        if self.sasl_username:  # the client may miss the broker's reason for hanging up
            failure += f", or it refuses {self.sasl_username}'s password for {self.sasl_mechanism}"
        with explained(failure):
            return client(**common, **self._tls(), **self._sasl(), **options)

    def _tls(self) -> dict[str, Any]:
        files = [each for each in (self.ssl_ca_file, self.ssl_cert_file, self.ssl_key_file) if each]
        if not self.security_protocol.endswith("SSL"):
            if files:
                raise SettingsError("TLS files need --security-protocol SSL or SASL_SSL")
            return {}
        try:
            context = ssl.create_default_context(cafile=self.ssl_ca_file)
            if self.ssl_cert_file:
                password = os.environ.get(_KEY_PASSWORD, "")
                context.load_cert_chain(self.ssl_cert_file, self.ssl_key_file, password)
        except OSError as error:
            raise SettingsError(f"cannot load {', '.join(map(str, files))}: {error}") from None
        return {"ssl_context": context}

    def _sasl(self) -> dict[str, Any]:
        if not self.security_protocol.startswith("SASL"):
            if self.sasl_username:
                raise SettingsError("a user needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
            return {}
        password = os.environ.get(_PASSWORD)
        if path := self.sasl_password_file:
            try:
                password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "it is not UTF-8")
                raise SettingsError(f"cannot read {path}: {reason}") from None
        if not (self.sasl_username and password):
            raise SettingsError(
                f"SASL needs --sasl-username, and --sasl-password-file or {_PASSWORD}"
            )
        return {
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": password,
        }


class _FirstComplaint(logging.Handler):
    """The client reports most failures as a timeout, and names the cause only in its log."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = self.text or record.getMessage()


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn the client's errors into a `BrokerError` that says what failed."""
    complaint, logger = _FirstComplaint(logging.WARNING), logging.getLogger("kafka")
    logger.addHandler(complaint)
    try:
        yield
    except KafkaError as error:
        cause = f" ({complaint.text[:300]})" if complaint.text else ""
        raise BrokerError(f"{failure}: {error}{cause}") from error
    finally:
        logger.removeHandler(complaint)
