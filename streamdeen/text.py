"""Format ids and times for people to read, in logs, terminals and reports."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def printable(text: str) -> str:
    """Escape control characters, so that the text cannot break its line or move the cursor."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def format_time(seconds: float, timezone: str = "UTC") -> str:
    """Format Unix seconds as ISO 8601 in a zone, or as a number if outside the years 1 to 9999."""
    try:
        moment = _EPOCH + timedelta(seconds=seconds)
        if timezone == "UTC":
            return moment.isoformat(timespec="seconds").replace("+00:00", "Z")
        return moment.astimezone(ZoneInfo(timezone)).isoformat(timespec="seconds")
    except OverflowError:
        return f"Unix time {seconds:.0f}"
