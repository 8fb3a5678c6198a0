"""Forecast the links of every window of a file, as `serve` would have done live."""

from contextlib import ExitStack, closing
from pathlib import Path

from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportArguments
from streamdeen.cli.output_files import check_writable, same_file
from streamdeen.cli.terminal import note, progress
from streamdeen.errors import SettingsError
from streamdeen.settings import Heading, IgnoreSettings, Settings, option
from streamdeen.stream.windows import window_warning

MOST_USED = (
    "output",
    "report",
    "state",
    "columns",
    "timezone",
    "directed",
    "bipartite",
    "top_k",
    "surprise_rate",
)

_SURPRISE_RATE = 0.01


class Arguments(Settings, IgnoreSettings, ReportArguments):
    """The options of `streamdeen replay`."""

    output: str | None = option(
        Heading.OUTPUT,
        "FILE",
        default=None,
        description="write the forecasts to this file as JSON lines, or to standard output for -",
    )
    state: Path | None = option(
        Heading.OUTPUT,
        "DIR",
        default=None,
        description="save checkpoints in this directory, and continue from the one already there",
    )
    surprises: str | None = option(
        Heading.SURPRISES,
        "FILE",
        default=None,
        min_length=1,
        description="write the surprising pairs and vertices to this file as JSON lines, or to "
        f"standard output for -; --surprise-rate is then {_SURPRISE_RATE} unless it is given",
    )

    def forecasting(self) -> Settings:
        """Return the settings, with a rate of surprises if they are to be written."""
        settings = super().forecasting()
        if self.surprises is None or self.surprise_rate is not None:
            return settings
        return settings.model_copy(update={"surprise_rate": _SURPRISE_RATE})

    def check_surprises(self) -> None:
        """Fail before any long work if the surprises cannot be written, or would harm a file."""
        if self.surprises is None:
            return
        if self.surprise_ignore and same_file(self.surprises, self.surprise_ignore):
            raise SettingsError(f"--surprises would overwrite the ids in {self.surprise_ignore}")
        if self.surprises != "-" and self.input_at(self.surprises):
            raise SettingsError(f"--surprises would overwrite the events in {self.surprises}")
        path, output = ("/dev/stdout" if x == "-" else x for x in (self.surprises, self.output))
        for flag, other in (("--output", output), ("--state", self.state)):
            if path and other and same_file(path, other):
                raise SettingsError(f"--surprises and {flag} both name {other}; give each its own")
        check_writable(self.surprises)


def run(arguments: Arguments) -> None:
    """Replay the file, write its messages, and then print a summary and write the report."""
    arguments.check_output(arguments.output)
    arguments.check_surprises()
    arguments.check_report(arguments.output, arguments.surprises, arguments.state)

    from streamdeen.ingest.ignore_list import IgnoreList

    ignored = IgnoreList(arguments.surprise_ignore)
    events, settings = arguments.read(), arguments.forecasting()
    if warning := window_warning(events, settings.grid):
        note(warning)
    startup.for_forecasting()

    from streamdeen.checkpoint.store import CheckpointStore
    from streamdeen.cli.summary import Summary
    from streamdeen.replay import Output, Replay
    from streamdeen.report.series import Recorder

    summary, recorder = Summary(settings), Recorder(settings)
    is_piped = "-" in (arguments.output, arguments.surprises)
    with ExitStack() as stack:
        store = CheckpointStore(arguments.state) if arguments.state else None
        if store:
            stack.enter_context(store.locked())
        replay = Replay(events, settings, store)
        output = stack.enter_context(closing(Output(arguments.output)))
        surprises = stack.enter_context(closing(Output(arguments.surprises)))
        show_progress = stack.enter_context(progress(len(events), visible=not is_piped))
        replay.updater.alarms.ignore(ignored.ids())
        for update in replay.run(output, surprises):
            replay.updater.alarms.ignore(ignored.ids())
            summary.add(update)
            if arguments.report:
                recorder.score_and_add(update, replay.updater.network(update.name))
            show_progress(replay.position - replay.updater.held_events)
    summary.show(replay.statuses, stderr=is_piped)
    if arguments.report:
        from streamdeen.report.pages import replay_page

        arguments.write_report(replay_page(arguments.title, recorder))
