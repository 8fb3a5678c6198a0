"""Forecast every window of a file, as `serve` would have."""

from contextlib import ExitStack, closing
from pathlib import Path

from pydantic import Field

from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportedFile
from streamdeen.cli.terminal import note, progress
from streamdeen.settings import Settings
from streamdeen.stream.windows import window_warning


class Arguments(Settings, ReportedFile):
    output: str | None = Field(
        default=None, description="write the messages here as JSON lines; - is standard output"
    )
    state: Path | None = Field(
        default=None, description="a directory to keep the state in, and to go on from"
    )


def run(arguments: Arguments) -> None:
    arguments.protect(arguments.output)
    arguments.check_report(arguments.output, arguments.state)
    events, settings = arguments.read(), arguments.forecasting()
    if warning := window_warning(events, settings.window, settings.origin):
        note(warning)
    startup.for_forecasting(settings)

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
        show = stack.enter_context(progress(len(events), visible=arguments.output != "-"))
        for update in replay.run(output):
            summary.add(update)
            if arguments.report:
                recorder.score_and_add(update, replay.updater.network(update.name))
            show(replay.position - replay.updater.held_events)
    summary.show(replay.statuses, stderr=arguments.output == "-")
    if arguments.report:
        from streamdeen.report.pages import replay_page

        arguments.write_report(replay_page(arguments.title, recorder))
