"""How ids and times are spelled for a person."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def printable(text: str) -> str:
    """With control characters escaped, so that it stays on its line and moves no cursor."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def moment(seconds: float) -> str:
    try:
        return (_EPOCH + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%SZ")
    except OverflowError:
        return f"Unix time {seconds:.0f}"
