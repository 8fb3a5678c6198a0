"""Backtest on a file: streamdeen beside the model alone and simple rivals."""

import json
from contextlib import closing

from pydantic import Field

from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportedFile
from streamdeen.cli.terminal import console, note, progress, ratio, table
from streamdeen.replay import Output
from streamdeen.settings import Settings
from streamdeen.stream.windows import window_warning

_FIGURES = {
    "recall": "recall",
    "new_recall": "new recall",
    "mrr": "MRR",
    "auc": "AUC",
    "ap": "AP",
    "ece": "ECE",
}


class Arguments(Settings, ReportedFile):
    output: str | None = Field(
        default=None, description="write the figures here as JSON; - is standard output"
    )


def run(arguments: Arguments) -> None:
    arguments.protect(arguments.output)
    arguments.check_report(arguments.output)
    events, settings = arguments.read(), arguments.forecasting()
    if warning := window_warning(events, settings.window, settings.origin):
        note(warning)
    startup.for_forecasting(settings)

    from streamdeen.evaluation.backtest import Backtest, steps
    from streamdeen.report.series import Recorder

    backtest, recorder = Backtest(settings), Recorder(settings)
    with closing(Output(arguments.output)) as output:
        with progress(1000) as show:
            for step in steps(events, settings, lambda share: show(int(1000 * share))):
                scores = backtest.add(step.before, step.update) if step.is_scored else {}
                if arguments.report:
                    recorder.add(step.update, scores)
        found = backtest.figures()
        output.start(earlier=None)
        output.write(json.dumps(found, indent=2).encode() + b"\n")
    title = (
        f"{found['windows']:,} windows; {found['pairs']:,} pairs to find, {found['new_pairs']:,} "
        f"of them new; lists of {settings.top_k}"
    )
    rows = [
        [name, *(ratio(each[key]) for key in _FIGURES)] for name, each in found["methods"].items()
    ]
    console(stderr=arguments.output == "-").print(
        table(title, ["method", *_FIGURES.values()], rows)
    )
    if arguments.report:
        from streamdeen.report.pages import evaluate_page

        arguments.write_report(evaluate_page(arguments.title, recorder, found["methods"]))
