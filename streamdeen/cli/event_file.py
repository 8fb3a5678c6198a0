"""The arguments that are shared by the commands that read a file of events."""

from pathlib import Path
from typing import Annotated

from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.output_files import check_writable, same_file, writing
from streamdeen.cli.terminal import note
from streamdeen.errors import SettingsError
from streamdeen.files import read_events
from streamdeen.settings import BaseSettings, Heading, option
from streamdeen.stream.events import Events


class EventFileArguments(BaseSettings):
    """Names a file of events, and says how to read it."""

    events: Annotated[str, POSITIONAL] = option(
        Heading.REQUIRED, "EVENTS", description="file of events to read, or - for standard input"
    )
    columns: str | None = option(
        Heading.FILE,
        "SRC,DST,TIME[,WEIGHT]",
        default=None,
        description="columns to read, as header names or as positions counted from 1 "
        "(default: detected)",
    )
    time_format: str | None = option(
        Heading.FILE,
        "PATTERN",
        default=None,
        description="strptime pattern of times written as text, like '%d/%m/%Y %H:%M' "
        "(default: detected)",
    )
    time_unit: str | None = option(
        Heading.FILE,
        "UNIT",
        default=None,
        description="unit of times written as numbers: s, ms, us or ns (default: detected)",
    )
    encoding: str | None = option(
        Heading.FILE,
        "NAME",
        default=None,
        description="character encoding of a file that is not in Unicode, like cp1251",
    )

    def check_output(self, output: str | None) -> None:
        """Raise a `SettingsError` if writing to `output` would overwrite the file of events."""
        if output not in (None, "-") and same_file(str(output), self.events):
            raise SettingsError(f"--output would overwrite the events in {output}")

    def read(self) -> Events:
        """Read the events, and tell the user on standard error how the file was understood."""
        reading = read_events(
            self.events,
            columns=self.columns,
            time_format=self.time_format,
            time_unit=self.time_unit,
            encoding=self.encoding,
        )
        note(f"Read {len(reading.events):,} events: {reading.description}")
        return reading.events


class ReportArguments(EventFileArguments):
    """Adds `--report` to the arguments of a command that reads a file of events."""

    report: str | None = option(
        Heading.OUTPUT,
        "FILE",
        default=None,
        min_length=1,
        description="write a report with charts to this HTML file",
    )

    @property
    def title(self) -> str:
        """The name of the input, which is the report's heading."""
        return "standard input" if self.events == "-" else Path(self.events).name

    def check_report(self, *in_use: str | Path | None) -> None:
        """Fail now, before any long work, if the report could not be written. Change no file.

        `in_use` are the command's other files. The report may overwrite neither them nor the
        events.
        """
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
        """Write the HTML `page` to the `--report` file, and tell the user."""
        assert self.report is not None
        with writing(self.report) as file:
            file.write(page.encode())
        note(f"Wrote the report to {self.report}")
