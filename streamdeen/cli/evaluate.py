"""Measure forecast accuracy on a file, beside the model alone and simple baselines."""

import json
from contextlib import closing

from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportArguments
from streamdeen.cli.terminal import console, format_metric, note, progress, table
from streamdeen.settings import Heading, Settings, option
from streamdeen.stream.windows import window_warning

MOST_USED = ("output", "report", "columns", "timezone", "directed", "bipartite", "top_k")

_COLUMN_TITLES = {
    "recall": "recall",
    "new_recall": "new recall",
    "mrr": "MRR",
    "auc": "AUC",
    "ap": "AP",
    "ece": "ECE",
}


class Arguments(Settings, ReportArguments):
    """The options of `streamdeen evaluate`."""

    output: str | None = option(
        Heading.OUTPUT,
        "FILE",
        default=None,
        description="write the results to this file as JSON, or to standard output for -",
    )


def run(arguments: Arguments) -> None:
    """Backtest every method on the file, and print a table with a row for each."""
    arguments.check_output(arguments.output)
    arguments.check_report(arguments.output)
    events, settings = arguments.read(), arguments.forecasting()
    if warning := window_warning(events, settings.grid):
        note(warning)
    startup.for_forecasting()

    from streamdeen.cli.summary import next_table, unseen_note
    from streamdeen.evaluation.backtest import Backtest, steps
    from streamdeen.replay import Output
    from streamdeen.report.series import Recorder

    backtest, recorder = Backtest(settings), Recorder(settings)
    with closing(Output(arguments.output)) as output:
        with progress(1000) as show_progress:
            for step in steps(events, settings, lambda share: show_progress(int(1000 * share))):
                scores = backtest.add(step.before, step.update) if step.is_scored else {}
                if arguments.report:
                    recorder.add(step.update, step.after, scores)
        figures = backtest.figures()
        output.start(earlier=None)
        output.write(json.dumps(figures, indent=2).encode() + b"\n")
    title = (
        f"{figures['windows']:,} windows; {figures['pairs']:,} pairs to find, "
        f"{figures['new_pairs']:,} of them new; lists of {settings.top_k}"
    )
    rows = [
        [name, *(format_metric(each[key]) for key in _COLUMN_TITLES)]
        for name, each in figures["methods"].items()
    ]
    out = console(stderr=arguments.output == "-")
    out.print(table(title, ["method", *_COLUMN_TITLES.values()], rows))
    out.print(unseen_note(figures["unseen_pairs"], figures["pairs"]))
    if settings.live:
        out.print(next_table(figures["next_score"]))
    if arguments.report:
        from streamdeen.report.pages import evaluate_page

        arguments.write_report(evaluate_page(arguments.title, recorder, figures["methods"]))
