"""Format ids and times for people to read, in logs, terminals and reports."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def printable(text: str) -> str:
    """Escape control characters, so that the text cannot break its line or move the cursor."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def format_time(seconds: float) -> str:
    """Format Unix seconds as ISO 8601 in UTC, or as a number if outside the years 1 to 9999."""
    try:
        return (_EPOCH + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%SZ")
    except OverflowError:
        return f"Unix time {seconds:.0f}"
