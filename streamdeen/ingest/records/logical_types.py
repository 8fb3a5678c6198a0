"""Give their meaning to the numbers and bytes that a schema marks as times or decimals.

Avro calls such marks logical types. Kafka Connect and Debezium have names of their own for them,
which they use in their JSON envelopes and in the Avro schemas that they write.
"""

import base64
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import msgpack

from streamdeen.ingest.times import is_date

_RECENT_UNIX_TIME = re.compile(r"1[2-9]\d{8}(\d{3}){0,3}(\.\d+)?")
DAYS, TIME_OF_DAY = "days", "time of day"
_LONGEST_DECIMAL = 64
_LARGEST_SCALE = 200
"""Larger decimals are left as they are, since the time to convert one grows with its square."""


class Moment(NamedTuple):
    """A time whose unit is known, so that --time-unit does not apply to it."""

    ticks: int
    unit: str  # ms, us, ns, DAYS or TIME_OF_DAY
    is_local: bool  # it is what a clock showed in the zone of --timezone


_MOMENTS = {
    "timestamp-millis": ("ms", False),
    "timestamp-micros": ("us", False),
    "timestamp-nanos": ("ns", False),
    "local-timestamp-millis": ("ms", True),
    "local-timestamp-micros": ("us", True),
    "local-timestamp-nanos": ("ns", True),
    "date": (DAYS, True),
    "time-millis": (TIME_OF_DAY, True),
    "time-micros": (TIME_OF_DAY, True),
    "org.apache.kafka.connect.data.Timestamp": ("ms", False),
    "org.apache.kafka.connect.data.Date": (DAYS, True),
    "org.apache.kafka.connect.data.Time": (TIME_OF_DAY, True),
    "io.debezium.time.Timestamp": ("ms", True),
    "io.debezium.time.MicroTimestamp": ("us", True),
    "io.debezium.time.NanoTimestamp": ("ns", True),
    "io.debezium.time.Date": (DAYS, True),
    "io.debezium.time.Time": (TIME_OF_DAY, True),
    "io.debezium.time.MicroTime": (TIME_OF_DAY, True),
    "io.debezium.time.NanoTime": (TIME_OF_DAY, True),
}

Converter = Callable[[Any], Any]


def converter(name: object, scale: object = 0) -> Converter | None:
    """Return the function that converts values of the type with this name, if it needs one.

    A converter never fails. It returns a value that does not fit its type unchanged, so that only
    the fields that are used can cause a refusal.
    """
    if not isinstance(name, str):
        return None
    if name in _MOMENTS:
        return partial(_moment, *_MOMENTS[name])
    if name in ("decimal", "org.apache.kafka.connect.data.Decimal"):
        return partial(_decimal, scale)
    return _variable_scale_decimal if name == "io.debezium.data.VariableScaleDecimal" else None


def looks_like_a_time(value: Any) -> bool:
    """Tell whether a value is marked as a time, or is a date or a recent Unix time."""
    if type(value) in (Moment, msgpack.Timestamp):
        return True
    is_text = type(value) is str
    if is_text or (type(value) in (int, float) and 0 < value < 1e19):
        return bool(_RECENT_UNIX_TIME.fullmatch(str(value)[:40]) or (is_text and is_date(value)))
    return False


def _moment(unit: str, is_local: bool, ticks: Any) -> Any:
    fits = type(ticks) is int and abs(ticks) < (2**31 if unit == DAYS else 2**63)
    return Moment(ticks, unit, is_local) if fits else ticks


def _decimal(scale: Any, value: Any) -> Any:
    """Convert a decimal's digits, which are a big-endian integer, and in JSON are in base64."""
    try:
        digits = base64.b64decode(value, validate=True) if type(value) is str else value
        if len(digits) > _LONGEST_DECIMAL or abs(places := int(scale)) > _LARGEST_SCALE:
            return value
        return Decimal(f"{int.from_bytes(digits, signed=True)}e{-places}")
    except (ValueError, TypeError, OverflowError):
        return value


def _variable_scale_decimal(value: Any) -> Any:
    number = _decimal(value.get("scale"), value.get("value")) if type(value) is dict else None
    return number if type(number) is Decimal else value
