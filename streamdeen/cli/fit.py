"""Fit the model to a whole file at once, to find its communities and score pairs."""

from pathlib import Path
from typing import TYPE_CHECKING, Self

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import model_validator

from streamdeen.api.fit_settings import FitSettings
from streamdeen.cli import startup
from streamdeen.cli.event_file import ReportArguments
from streamdeen.cli.output_files import check_writable, make_folder, same_file, write_csv
from streamdeen.cli.terminal import console, note, progress, table
from streamdeen.ingest.files.pairs import read_pairs
from streamdeen.settings import Heading, option
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import folded_pairs
from streamdeen.text import format_time

MOST_USED = ("output", "report", "columns", "directed", "communities")

if TYPE_CHECKING:
    from streamdeen.report.series import TimeSeries

_TABLES = ("edges", "memberships", "births")


class Arguments(FitSettings, ReportArguments):
    """The options of `streamdeen fit`."""

    pairs: str | None = option(
        Heading.OUTPUT,
        "FILE",
        default=None,
        description="read src,dst pairs from this file, and give each its probability of an event "
        "in the last window",
    )
    output: str | None = option(
        Heading.OUTPUT,
        "FILE",
        default=None,
        description="write the scores of --pairs to this CSV file (default: standard output)",
    )
    tables: str | None = option(
        Heading.OUTPUT,
        "DIR",
        default=None,
        description="write edges.csv, memberships.csv and births.csv to this directory",
    )

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        """Refuse files that conflict, such as an output that would overwrite an input."""
        if self.output is not None and self.pairs is None:
            raise ValueError("--output is for the scores of --pairs; --tables writes the rest")
        if self.pairs == "-" and "-" in self.events:
            raise ValueError("standard input can hold the events or the pairs, but not both")
        for path in self.output_paths():
            given = (
                self.pairs if self.pairs and same_file(self.pairs, path) else self.input_at(path)
            )
            if given:
                raise ValueError(f"the output would overwrite {given}")
        return self

    def output_paths(self) -> list[Path]:
        """Return the CSV files that the command will write."""
        tables = [Path(self.tables, f"{name}.csv") for name in _TABLES if self.tables is not None]
        return tables if self.output in (None, "-") else [*tables, Path(str(self.output))]


def run(arguments: Arguments) -> None:
    """Fit the file, and write the scores, tables and report that were asked for.

    Without `--pairs`, a summary is printed in place of the scores. All paths are checked before the
    fit, which may take minutes.
    """
    events, output = arguments.read(), arguments.output or "-"
    pairs = None if arguments.pairs is None else _read_pairs(arguments.pairs, events, arguments)
    folder = None if arguments.tables is None else make_folder(arguments.tables)
    check_writable(output)
    arguments.check_report(arguments.pairs, *arguments.output_paths())
    startup.for_batch_fit()

    from streamdeen.api.batch import fit_events
    from streamdeen.report.series import series_of_fit

    with progress(100) as show_progress:
        fit = fit_events(events, arguments, lambda share: show_progress(round(100 * share)))
    if pairs is None:
        _print_summary(series_of_fit(fit, arguments), arguments.timezone)
    else:
        write_csv(output, [pairs.append_column("p", [fit.score(*pairs.columns)])])
    if folder is not None:
        for name, make_table in zip(_TABLES, (fit.edges, fit.memberships, fit.births), strict=True):
            write_csv(folder / f"{name}.csv", [make_table()])
    if arguments.report:
        from streamdeen.report.pages import fit_page

        arguments.write_report(fit_page(arguments.title, fit, arguments))


def _read_pairs(path: str, events: Events, arguments: Arguments) -> pa.Table:
    """Read the pairs to score, and tell the user how many have an id that no event has."""
    known = pc.unique(pa.chunked_array([*events["src"].chunks, *events["dst"].chunks]))
    pairs = read_pairs(path, known, arguments.encoding)
    as_read = folded_pairs(pairs) if arguments.fold_case else pairs
    both_known = as_read.filter(pc.field("src").isin(known) & pc.field("dst").isin(known))
    unseen = len(pairs) - len(both_known)
    remark = f"; {unseen:,} have an id that is not in the events" if unseen else ""
    note(f"Read {len(pairs):,} pairs{remark}")
    return pairs


def _print_summary(series: "TimeSeries", timezone: str) -> None:
    """Print the size of the network and a table of its communities."""
    first, last = (format_time(series.starts[at].item(), timezone) for at in (0, -1))
    out, vertices = console(), series.vertices
    out.print(f"Windows with events: {len(series.starts):,}, from {first} to {last}")
    out.print(f"Vertices: {vertices[-1]:,}, of which {vertices[0]:,} are in the first window")
    out.print(f"Edges: {series.pairs.sum():,}, counting a pair once in each window\n")

    rows = [
        [
            str(number),
            f"{share:.0%}",
            f"{series.shares[-1, number]:.0%}",
            ", ".join(series.leaders[number]),
        ]
        for number, share in series.communities().items()
    ]
    headers = ["community", "edges", "in the last window", "leading vertices"]
    out.print(table("Communities", headers, rows))
    out.print("--tables writes communities, memberships and births. --pairs scores pairs.")
