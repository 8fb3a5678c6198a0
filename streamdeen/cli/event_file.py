"""The arguments of every command that reads a file of events."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.output_files import check_writable, same_file, writing
from streamdeen.cli.terminal import note
from streamdeen.errors import SettingsError
from streamdeen.files import read_events
from streamdeen.settings import BaseSettings
from streamdeen.stream.events import Events


class EventFile(BaseSettings):
    events: Annotated[str, POSITIONAL] = Field(
        description="a file of events, or - for standard input"
    )
    columns: str | None = Field(
        default=None, description="src,dst,time[,weight] as header names or positions from 1"
    )
    time_format: str | None = Field(default=None, description="a pattern like %d/%m/%Y %H:%M")
    time_unit: str | None = Field(default=None, description="s, ms, us or ns")
    encoding: str | None = Field(
        default=None, description="of text that is not Unicode, like cp1251"
    )

    def protect(self, output: str | None) -> None:
        if output not in (None, "-") and same_file(str(output), self.events):
            raise SettingsError(f"--output would overwrite the events in {output}")

    def read(self) -> Events:
        reading = read_events(
            self.events,
            columns=self.columns,
            time_format=self.time_format,
            time_unit=self.time_unit,
            encoding=self.encoding,
        )
        note(f"Read {len(reading.events):,} events: {reading.description}")
        return reading.events


class ReportedFile(EventFile):
    report: str | None = Field(
        default=None, min_length=1, description="write a page of charts to this HTML file"
    )

    @property
    def title(self) -> str:
        return "standard input" if self.events == "-" else Path(self.events).name

    def check_report(self, *in_use: str | Path | None) -> None:
        """Fail before long work if the report cannot be written, and leave every file as it is."""
        if self.report is None:
            return
        if self.report == "-":
            raise SettingsError("--report takes the name of a file, like report.html")
        events = "/dev/stdin" if self.events == "-" else self.events
        for other in (events, *in_use):
            if other and same_file(self.report, other):
                raise SettingsError(f"--report would overwrite {other}")
        check_writable(self.report)

    def write_report(self, page: str) -> None:
        assert self.report is not None
        with writing(self.report) as file:
            file.write(page.encode())
        note(f"Wrote the report to {self.report}")
