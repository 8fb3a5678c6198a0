"""Forecast the links of every window of a file, as `serve` would have done live."""

from contextlib import ExitStack, closing
from pathlib import Path

from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportArguments
from streamdeen.cli.terminal import note, progress
from streamdeen.settings import Heading, Settings, option
from streamdeen.stream.windows import window_warning


class Arguments(Settings, ReportArguments):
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


def run(arguments: Arguments) -> None:
    """Replay the file, write its messages, and then print a summary and write the report."""
    arguments.check_output(arguments.output)
    arguments.check_report(arguments.output, arguments.state)
    events, settings = arguments.read(), arguments.forecasting()
    if warning := window_warning(events, settings.grid):
        note(warning)
    startup.for_forecasting()

    from streamdeen.checkpoint.store import CheckpointStore
    from streamdeen.cli.summary import Summary
    from streamdeen.replay import Output, Replay
    from streamdeen.report.series import Recorder

    summary, recorder = Summary(settings), Recorder(settings)
    with ExitStack() as stack:
        store = CheckpointStore(arguments.state) if arguments.state else None
        if store:
            stack.enter_context(store.locked())
        replay = Replay(events, settings, store)
        output = stack.enter_context(closing(Output(arguments.output)))
        show_progress = stack.enter_context(progress(len(events), visible=arguments.output != "-"))
        for update in replay.run(output):
            summary.add(update)
            if arguments.report:
                recorder.score_and_add(update, replay.updater.network(update.name))
            show_progress(replay.position - replay.updater.held_events)
    summary.show(replay.statuses, stderr=arguments.output == "-")
    if arguments.report:
        from streamdeen.report.pages import replay_page

        arguments.write_report(replay_page(arguments.title, recorder))
