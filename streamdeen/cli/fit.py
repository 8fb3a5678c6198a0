"""Fit the model to a whole file at once: communities, memberships, births and scores for pairs."""

from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, model_validator

from streamdeen.api.fit_settings import FitSettings
from streamdeen.cli.event_file import ReportedFile
from streamdeen.cli.output_files import check_writable, make_folder, same_file, write_csv
from streamdeen.cli.terminal import console, note, progress, table
from streamdeen.files.pairs import read_pairs
from streamdeen.report.series import TimeSeries
from streamdeen.stream.events import Events
from streamdeen.text import moment

_TABLES = ("edges", "memberships", "births")


class Arguments(FitSettings, ReportedFile):
    pairs: str | None = Field(
        default=None, description="a file of src,dst to score in the last window"
    )
    output: str | None = Field(
        default=None, description="write the pairs' src,dst,p here (default: standard output)"
    )
    tables: str | None = Field(
        default=None, description="a folder to write edges.csv, memberships.csv and births.csv to"
    )

    @model_validator(mode="after")
    def _files_agree(self) -> Self:
        if self.output is not None and self.pairs is None:
            raise ValueError("--output is for the scores of --pairs; --tables writes the rest")
        if self.events == self.pairs == "-":
            raise ValueError("standard input can hold the events or the pairs, but not both")
        for given in filter(None, (self.events, self.pairs)):
            if any(same_file(given, each) for each in self.written()):
                raise ValueError(f"the output would overwrite {given}")
        return self

    def written(self) -> list[Path]:
        tables = [Path(self.tables, f"{name}.csv") for name in _TABLES if self.tables is not None]
        return tables if self.output in (None, "-") else [*tables, Path(str(self.output))]


def run(arguments: Arguments) -> None:
    events, output = arguments.read(), arguments.output or "-"
    pairs = (
        None
        if arguments.pairs is None
        else _read_pairs(arguments.pairs, events, arguments.encoding)
    )
    folder = None if arguments.tables is None else make_folder(arguments.tables)
    check_writable(output)
    arguments.check_report(arguments.pairs, *arguments.written())

    from streamdeen.api.batch import fit_events
    from streamdeen.report.series import series_of

    with progress(100) as show:
        fit = fit_events(events, arguments, lambda share: show(round(100 * share)))
    if pairs is None:
        _summarise(series_of(fit, arguments))
    else:
        write_csv(output, [pairs.append_column("p", [fit.score(*pairs.columns)])])
    if folder is not None:
        for name, part in zip(_TABLES, (fit.edges, fit.memberships, fit.births), strict=True):
            write_csv(folder / f"{name}.csv", [part()])
    if arguments.report:
        from streamdeen.report.pages import fit_page

        arguments.write_report(fit_page(arguments.title, fit, arguments))


def _read_pairs(path: str, events: Events, encoding: str | None) -> pa.Table:
    known = pc.unique(pa.chunked_array([*events["src"].chunks, *events["dst"].chunks]))
    pairs = read_pairs(path, known, encoding)
    familiar = pairs.filter(pc.field("src").isin(known) & pc.field("dst").isin(known))
    unseen = len(pairs) - len(familiar)
    remark = f"; {unseen:,} have an id that is not in the events" if unseen else ""
    note(f"Read {len(pairs):,} pairs{remark}")
    return pairs


def _summarise(series: TimeSeries) -> None:
    first, last = moment(series.start), moment(series.end - series.width)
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
    heads = ["community", "edges", "in the last window", "leading vertices"]
    out.print(table("Communities", heads, rows))
    out.print("--tables writes communities, memberships and births. --pairs scores pairs.")
