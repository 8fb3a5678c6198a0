"""The arguments of every command that reads a file of events."""

from pathlib import Path

from pydantic import Field

from streamdeen.cli.terminal import note
from streamdeen.connectors.files import read_events
from streamdeen.errors import SettingsError
from streamdeen.settings import Options
from streamdeen.stream.events import Events


class EventFile(Options):
    events: str = Field(description="a file of events, or - for standard input")
    columns: str | None = Field(
        default=None, description="src,dst,time[,weight] as header names or positions from 1"
    )
    time_format: str | None = Field(default=None, description="a pattern like %d/%m/%Y %H:%M")
    time_unit: str | None = Field(default=None, description="s, ms, us or ns")

    def protect(self, output: str | None) -> None:
        if output not in (None, "-") and Path(str(output)).resolve() == Path(self.events).resolve():
            raise SettingsError(f"--output would overwrite the events in {output}")

    def read(self) -> Events:
        reading = read_events(
            self.events,
            columns=self.columns,
            time_format=self.time_format,
            time_unit=self.time_unit,
        )
        note(f"Read {len(reading.events):,} events: {reading.description}")
        return reading.events
