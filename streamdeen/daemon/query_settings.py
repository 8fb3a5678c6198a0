"""The settings of the HTTP API through which `serve` answers queries."""

import ipaddress
import re
from pathlib import Path

from streamdeen.errors import SettingsError
from streamdeen.kafka.client import read_password
from streamdeen.settings import BaseSettings, Heading, option

TOKEN_VARIABLE = "STREAMDEEN_API_TOKEN"


def is_loopback(host: str) -> bool:
    """Tell whether a host is localhost or a loopback address. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class QuerySettings(BaseSettings):
    """Where queries are answered, and who may ask.

    The token is not a field, so that it never appears on a command line.
    """

    api_port: int | None = option(
        Heading.QUERIES,
        "PORT",
        default=None,
        ge=1,
        lt=2**16,
        description="answer queries for a vertex's lists and for any pair's probability over HTTP "
        "on this port",
    )
    api_host: str = option(
        Heading.QUERIES,
        "ADDRESS",
        default="127.0.0.1",
        min_length=1,
        description="address on which queries are answered; any but loopback needs a token",
    )
    api_token_file: Path | None = option(
        Heading.QUERIES,
        "FILE",
        default=None,
        description="file that holds the token which every query must then carry; it may instead "
        f"be put in {TOKEN_VARIABLE}",
    )

    def read_api_token(self) -> str | None:
        """Return the token that queries must carry. Only on loopback may there be none."""
        token = (read_password(self.api_token_file, TOKEN_VARIABLE) or "").strip()
        if not token and self.api_token_file:
            raise SettingsError(f"{self.api_token_file} is blank, and should hold the API's token")
        if not token and not is_loopback(self.api_host):
            raise SettingsError(
                f"other machines could query --api-host {self.api_host}, so it needs a token: put "
                f"one in {TOKEN_VARIABLE}, or in a file that --api-token-file names"
            )
        if not re.fullmatch(r"[!-~]*", token):
            raise SettingsError(
                "the API's token must fit in an HTTP header: use only ASCII letters, digits and "
                "punctuation, on one line"
            )
        return token or None
