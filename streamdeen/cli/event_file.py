"""The arguments that are shared by the commands that read files of events."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import ValidationError, ValidationInfo, field_validator

from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.output_files import check_writable, same_file, writing
from streamdeen.cli.terminal import note
from streamdeen.errors import InputError, SettingsError
from streamdeen.ingest.fields import flag
from streamdeen.ingest.files import Reading, ReadSettings, read_events
from streamdeen.ingest.files.content import display_name
from streamdeen.ingest.files.folders import list_files
from streamdeen.settings import Heading, option, problem_of
from streamdeen.stream.events import Events


class EventFileArguments(ReadSettings):
    """Names the files of events, and says how to read them."""

    events: Annotated[tuple[str, ...], POSITIONAL] = option(
        Heading.REQUIRED,
        "EVENTS",
        description="files or folders of events to read, or - for standard input",
    )

    @field_validator("columns", "time_format", "time_unit", "encoding", mode="wrap")
    @classmethod
    def _fail_as_input(cls, value: object, check: Any, field: ValidationInfo) -> object:
        """Make wrong text in these options a failure to read, whose exit status scripts rely on."""
        try:
            return check(value)
        except ValidationError as error:
            if not isinstance(value, str):
                raise
            problem = problem_of(error.errors()[0])
            raise InputError(f"{flag(str(field.field_name))} is {value!r}: {problem}") from None

    def input_at(self, path: str | Path) -> str | None:
        """Return the file of events that writing to `path` would overwrite, if there is one."""
        inputs = (
            "/dev/stdin" if file.path == "-" else file.path for file in list_files(self.events)
        )
        return next((each for each in inputs if same_file(path, each)), None)

    def check_output(self, output: str | None) -> None:
        """Raise a `SettingsError` if writing to `output` would overwrite a file of events."""
        if output not in (None, "-") and self.input_at(str(output)):
            raise SettingsError(f"--output would overwrite the events in {output}")

    def reading(self, *, sample: bool = False) -> Reading:
        """Read the events, or with `sample` only the start of a large input."""
        options = self.model_dump(include=set(ReadSettings.model_fields))
        options |= {"bad_rows": "skip"} if sample else {}
        bipartite = getattr(self, "bipartite", None)
        return read_events(self.events, bipartite=bipartite, sample=sample, **options)

    def read(self) -> Events:
        """Read the events, and tell the user on standard error how the files were understood."""
        reading = self.reading()
        note(f"Read {len(reading.events):,} events: {reading.description}")
        for line in reading.bad_rows.filter_summary("Left out") + reading.bad_rows.summary(
            "Left out"
        ):
            note(line)
        for warning in reading.warnings.values():
            note(f"Warning: {warning}")
        return reading.events


class ReportArguments(EventFileArguments):
    """Adds `--report` to the arguments of a command that reads files of events."""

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
        first, *others = (Path(display_name(path)).name or path for path in self.events)
        return f"{first} and {len(others):,} more" if others else first

    def check_report(self, *in_use: str | Path | None) -> None:
        """Fail now, before any long work, if the report could not be written. Change no file.

        `in_use` are the command's other files. The report may overwrite neither them nor the
        events.
        """
        if self.report is None:
            return
        if self.report == "-":
            raise SettingsError("--report takes the name of a file, like report.html")
        for other in (self.input_at(self.report), *in_use):
            if other and same_file(self.report, other):
                raise SettingsError(f"--report would overwrite {other}")
        check_writable(self.report)

    def write_report(self, page: str) -> None:
        """Write the HTML `page` to the `--report` file, and tell the user."""
        assert self.report is not None
        with writing(self.report) as file:
            file.write(page.encode())
        note(f"Wrote the report to {self.report}")
