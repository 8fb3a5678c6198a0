"""Fixtures that write some content to a file and read it as events."""

import pytest

from streamdeen.errors import InputError, SettingsError
from streamdeen.ingest.files import read_events


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as events, through a file whose name gives no hint of its format."""

    def read(content, **flags):
        path = tmp_path / "events"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_events(str(path), **flags)

    return read


@pytest.fixture
def rows(read):
    """Read some content, and return the chosen fields of each event as a tuple."""

    def rows(content, fields=("src", "dst", "time"), **flags):
        events = read(content, **flags).events
        return [tuple(row.values()) for row in events.select(fields).to_pylist()]

    return rows


@pytest.fixture
def refusal(read):
    """Read content that must be refused, and return the one-line message without the path."""

    def refusal(content, **flags):
        with pytest.raises((InputError, SettingsError)) as caught:
            read(content, **flags)
        assert "\n" not in str(caught.value)
        return str(caught.value).split("events: ", 1)[-1]

    return refusal
