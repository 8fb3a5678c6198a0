"""Failures that the user can mend. The command line prints them as one line, with no traceback."""


class StreamdeenError(Exception):
    """The message names the cause and, where there is one, the way out."""


class InputError(StreamdeenError):
    """Events that cannot be read."""


class SettingsError(StreamdeenError):
    """A setting that is missing or wrong."""


class StateError(StreamdeenError):
    """Saved state that cannot be written, read or continued."""


class DamagedStateError(StateError):
    """A checkpoint that is cut short or altered, so that the one before may serve."""


class UnavailableError(StreamdeenError):
    """Something that may be there on another try, such as a port or a secret's file."""


class BrokerError(UnavailableError):
    """Kafka is out of reach or refused a request."""
