"""A warning about how events were read, which carries the options that it calls for."""

from typing import Self


class Doubt(str):
    """The text of a warning. `preview` puts its `options` into the command that it suggests."""

    options: dict[str, str | bool]

    def __new__(cls, text: str, **options: str | bool) -> Self:
        doubt = super().__new__(cls, text)
        doubt.options = options
        return doubt
