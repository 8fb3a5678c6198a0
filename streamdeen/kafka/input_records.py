"""Decode the records of an input topic as their headers say, for `serve` and `preview` alike."""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.ingest.records.decoding import Decoded, RecordDecoder
from streamdeen.kafka.compat.batches import DAMAGE_HEADER
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.forget_requests import FORGET_HEADER, request_in
from streamdeen.kafka.producer import (
    KEY_SCHEMA_HEADER,
    PLAIN_HEADER,
    RESENT_HEADER,
    VALUE_SCHEMA_HEADER,
    WATERMARK_HEADER,
)
from streamdeen.kafka.topic_settings import TopicSettings


class InputRecords(NamedTuple):
    """What some records held. Each is known by its place among them."""

    decoded: Decoded
    declared: float  # the latest watermark in a header of the records that were read
    resent: list[int]


def new_decoder(settings: TopicSettings, clock: Clock = SYSTEM_CLOCK) -> RecordDecoder:
    """Make the decoder that these settings ask for. It contacts no registry until it must."""
    if not settings.schema_registry:
        return RecordDecoder(settings)
    from streamdeen.kafka.registry import SchemaRegistry  # its HTTP client is slow to import

    return RecordDecoder(settings, SchemaRegistry(settings, clock))


def read_records(
    records: list[Record],
    decoder: RecordDecoder,
    horizon: float = math.inf,
    seconds: float = math.inf,
) -> InputRecords:
    """Decode records for up to about `seconds`. One with a watermark past `horizon` is refused."""
    values, keys = [each.value for each in records], [each.key for each in records]
    watermarks, resent, verbatim, problems = {}, [], [], {}
    for place in (place for place, each in enumerate(records) if each.headers):
        headers = dict(records[place].headers)
        if damage := headers.get(DAMAGE_HEADER):
            problems[place] = damage[:200].decode(errors="replace")
        elif FORGET_HEADER in headers and not request_in(records[place]):
            problems[place] = (
                f"the header {FORGET_HEADER} was not written by this release's `streamdeen "
                "forget`; if a newer one sent it, upgrade the daemon and repeat the request"
            )
        elif (time := _declared_time(headers)) <= horizon:
            watermarks[place] = time
        else:
            problems[place] = "the watermark header is not a Unix time in seconds, or is far ahead"
        if RESENT_HEADER in headers:
            resent.append(place)
        if PLAIN_HEADER in headers:
            verbatim.append(place)
        # Such a header holds the bytes that the wire format would otherwise put in front.
        for contents, name in ((keys, KEY_SCHEMA_HEADER), (values, VALUE_SCHEMA_HEADER)):
            if contents[place] is not None and headers.get(name):
                contents[place] = headers[name] + contents[place]
    for place in problems:
        values[place] = b""

    decoded = decoder.decode(values, timestamps_of(records), keys, verbatim, seconds)
    decoded.refused.update(
        {place: each for place, each in problems.items() if place < decoded.read}
    )
    declared = (time for place, time in watermarks.items() if place < decoded.read)
    return InputRecords(decoded, max(declared, default=-math.inf), resent)


def _declared_time(headers: dict[str, bytes]) -> float:
    """Return the watermark in a record's headers: -inf if it has none, and NaN if it is no time."""
    try:
        return float(headers.get(WATERMARK_HEADER, b"-inf"))
    except (TypeError, ValueError):
        return math.nan


def timestamps_of(records: list[Record]) -> np.ndarray:
    """Return the records' timestamps in Unix seconds, with NaN for a record that has none."""
    milliseconds = np.array([each.timestamp for each in records], float)
    return np.where(milliseconds < 0, np.nan, milliseconds / 1000)
