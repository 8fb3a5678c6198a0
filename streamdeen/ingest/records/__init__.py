"""Turn the bytes of Kafka records into events. This package is private.

Start at `decoding`. It has `parsing` turn a record's bytes into Python values, `envelopes` and
`rows` take the rows out of those, `layouts` find each row's fields, and `checking` pass them to
`to_events`. A file whose rows are in envelopes or arrays goes through `mapping` too.

What a record means depends only on that record and on the settings, never on the records around it.
"""

from streamdeen.errors import UnavailableError


class UnreadableError(Exception):
    """A record cannot be accepted. The message is the reason, in words for the user."""


class RecordLimitError(UnreadableError):
    """A record would take too much time or memory, so none of its rows is read."""


class RegistryError(UnavailableError):
    """The schema registry gives no usable answer. That says nothing against the record."""
