"""Fit the model to a whole file at once: communities, memberships, births and scores for pairs."""

from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, model_validator

from streamdeen.api.fit_settings import FitSettings
from streamdeen.cli.event_file import EventFile
from streamdeen.cli.tables import check_writable, make_folder, write_csv
from streamdeen.cli.terminal import console, note, progress, table
from streamdeen.connectors.files.pairs import read_pairs
from streamdeen.stream.events import Events
from streamdeen.text import moment

_TABLES = ("edges", "memberships", "births")
_LEADERS = 5


class Arguments(FitSettings, EventFile):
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
        written = [Path(self.tables, f"{name}.csv") for name in _TABLES if self.tables is not None]
        written += [Path(self.output)] if self.output not in (None, "-") else []
        for given in filter(None, (self.events, self.pairs)):
            if Path(given).resolve() in map(Path.resolve, written):
                raise ValueError(f"the output would overwrite {given}")
        return self


def run(arguments: Arguments) -> None:
    events, output = arguments.read(), arguments.output or "-"
    pairs = None if arguments.pairs is None else _read_pairs(arguments.pairs, events)
    folder = None if arguments.tables is None else make_folder(arguments.tables)
    check_writable(output)

    from streamdeen.api.batch import fit_events

    with progress(100) as show:
        fit = fit_events(events, arguments, lambda share: show(round(100 * share)))
    if pairs is None:
        _summarise(fit.edges(), fit.births())
    else:
        write_csv(output, [pairs.append_column("p", [fit.score(*pairs.columns)])])
    if folder is not None:
        for name, part in zip(_TABLES, (fit.edges, fit.memberships, fit.births), strict=True):
            write_csv(folder / f"{name}.csv", [part()])


def _read_pairs(path: str, events: Events) -> pa.Table:
    known = pc.unique(pa.chunked_array([*events["src"].chunks, *events["dst"].chunks]))
    pairs = read_pairs(path, known)
    familiar = pairs.filter(pc.field("src").isin(known) & pc.field("dst").isin(known))
    unseen = len(pairs) - len(familiar)
    remark = f"; {unseen:,} have an id that is not in the events" if unseen else ""
    note(f"Read {len(pairs):,} pairs{remark}")
    return pairs


def _summarise(edges: pa.Table, births: pa.Table) -> None:
    starts, new = births["window_start"].to_pylist(), births["new_vertices"].to_pylist()
    out = console()
    out.print(
        f"Windows with events: {len(starts):,}, from {moment(starts[0])} to {moment(starts[-1])}"
    )
    out.print(f"Vertices: {sum(new):,}, of which {new[0]:,} are in the first window")
    out.print(f"Edges: {len(edges):,}, counting a pair once in each window\n")

    last, rows = pc.field("window_start") == starts[-1], []
    for community in _commonest(edges["community"]):
        own = edges.filter(pc.field("community") == community)
        leaders = _commonest(pa.chunked_array([*own["src"].chunks, *own["dst"].chunks]))
        shares = len(own) / len(edges), len(own.filter(last)) / len(edges.filter(last))
        names = ", ".join(map(str, leaders[:_LEADERS]))
        rows.append([str(community), *(f"{share:.0%}" for share in shares), names])
    heads = ["community", "edges", "in the last window", "leading vertices"]
    out.print(table("Communities", heads, rows))
    out.print("--tables writes communities, memberships and births. --pairs scores pairs.")


def _commonest(values: pa.ChunkedArray) -> list[object]:
    counts = pc.value_counts(values).sort("descending", by="counts")
    return counts.field("values").to_pylist()
