"""The exceptions for failures that the user can put right.

The command line prints them as one line, with no traceback. The Python API also has one warning.
"""


class StreamdeenError(Exception):
    """The base of all these errors. Its message names the cause and, if there is one, a remedy."""


class InputError(StreamdeenError):
    """The events or pairs that were given cannot be read or used."""


class SettingsError(StreamdeenError):
    """A setting is missing, has a wrong value, or conflicts with another."""


class StateError(StreamdeenError):
    """Saved state cannot be written, read or continued from."""


class DamagedStateError(StateError):
    """A checkpoint is truncated or altered. An earlier checkpoint may still be usable."""


class NewerReleaseError(StateError):
    """Something that was saved is whole, but holds what only a later release can have written."""

    def __init__(self, what: str, sign: str) -> None:
        super().__init__(what, sign)

    def __str__(self) -> str:
        what, sign = self.args
        return f"{what} was written by a newer release of streamdeen ({sign}): upgrade this one"


class UnavailableError(StreamdeenError):
    """A resource, such as a port or a password file, is unavailable. Trying again may succeed."""


class BrokerError(UnavailableError):
    """Kafka cannot be reached, or it refused a request."""


class EventsWarning(UserWarning):
    """Events were left out or came late, or may not have been read as the caller meant."""
