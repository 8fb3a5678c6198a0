"""The settings that say how to read events from a topic, for `serve` and `preview` alike."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, model_validator

from streamdeen.errors import SettingsError
from streamdeen.ingest.fields import FieldSettings
from streamdeen.kafka.client import Connection
from streamdeen.settings import BaseSettings, Heading, option

REGISTRY_PASSWORD = "STREAMDEEN_SCHEMA_REGISTRY_PASSWORD"
REGISTRY_KEY_PASSWORD = "STREAMDEEN_SCHEMA_REGISTRY_KEY_PASSWORD"


def _check_url(url: str) -> str:
    # pydantic lets a SettingsError through, whereas a ValueError's message would show the URL.
    if "@" in url or "?" in url:
        raise SettingsError(
            "--schema-registry takes a URL without a user, a password or a query; give "
            f"--schema-registry-username, and put the password in a file or {REGISTRY_PASSWORD}"
        )
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "," in url:
        raise ValueError("a registry is one URL, like https://registry:8081")
    return url.rstrip("/")


class RegistrySettings(BaseSettings):
    """The settings for reaching a schema registry. As for Kafka, passwords are not among them."""

    schema_registry: Annotated[str, AfterValidator(_check_url)] | None = option(
        Heading.KAFKA,
        "URL",
        default=None,
        description="schema registry with which to read Avro or Protobuf",
    )
    schema_registry_username: str | None = option(
        Heading.SECURITY,
        "NAME",
        default=None,
        min_length=1,
        description="user name or API key with which to sign in to the schema registry",
    )
    schema_registry_password_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="file that holds the schema registry's password, which may instead be put in "
        + REGISTRY_PASSWORD,
    )
    schema_registry_ca_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of the certificate authorities to trust for the schema registry "
        "(default: the system's)",
    )
    schema_registry_cert_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of this client's certificate, for a registry that asks for one",
    )
    schema_registry_key_file: Path | None = option(
        Heading.SECURITY,
        "FILE",
        default=None,
        description="PEM file of that certificate's private key; if the key has a password, put "
        f"that in {REGISTRY_KEY_PASSWORD}",
    )

    @model_validator(mode="after")
    def _registry_options_fit(self) -> Self:
        """Refuse options that would have no effect."""
        url, key_file = self.schema_registry or "", self.schema_registry_key_file
        has_tls_files = self.schema_registry_ca_file or self.schema_registry_cert_file or key_file
        if has_tls_files and not url.lower().startswith("https"):
            raise ValueError("the registry's TLS files need --schema-registry https://HOST:PORT")
        if key_file and not self.schema_registry_cert_file:
            raise ValueError("--schema-registry-key-file needs --schema-registry-cert-file")
        if self.schema_registry_password_file and not self.schema_registry_username:
            raise ValueError("--schema-registry-password-file needs --schema-registry-username")
        if self.schema_registry_username and not url:
            raise ValueError("--schema-registry-username needs --schema-registry")
        return self


class TopicSettings(RegistrySettings, FieldSettings, Connection):
    """How to reach Kafka and the schema registry, and where a record has an event's fields."""
