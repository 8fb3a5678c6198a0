"""The paper's data sets, as undirected 0/1 snapshots."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.errors import InputError
from streamdeen.ingest.files import read_events
from streamdeen.stream.pairs import number_vertices


class Snapshots(NamedTuple):
    """The distinct pairs of each slot, with src < dst."""

    slot: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    vertices: int

    @property
    def length(self) -> int:
        return int(self.slot.max()) + 1

    def only(self, kept: np.ndarray) -> "Snapshots":
        return Snapshots(self.slot[kept], self.src[kept], self.dst[kept], self.vertices)

    def adjacency(self, values: np.ndarray | float = 1) -> np.ndarray:
        """Symmetric: [slot, vertex, vertex]."""
        matrices = np.zeros((self.length, self.vertices, self.vertices))
        matrices[self.slot, self.src, self.dst] = values
        return matrices + matrices.mT


class DataSet(NamedTuple):
    name: str
    file: str
    communities: int
    closeness: str
    months: tuple[str, str] | None = None  # otherwise each distinct time is a snapshot


ENRON = DataSet(
    "ENRON",
    "enron",
    communities=3,
    closeness="November 2000 to February 2001, 123 vertices growing to 137; "
    "the paper has 126 to 138 and names no months",
    months=("2000-11", "2001-02"),
)
TRADING = DataSet(
    "TRADING",
    "trade",
    communities=4,
    closeness="the paper's source, but only the 111 countries present in every year; "
    "the paper has 126 to 134",
)
TRADING_COW = DataSet(
    "TRADING (COW)",
    "trade_cow",
    communities=4,
    closeness="another source, Correlates of War, with 132 countries growing to 139 "
    "and three times the edges",
)
COLLEGE = DataSet(
    "COLLEGE",
    "dutch_college",
    communities=3,
    closeness="the paper's rule and counts, 4 vertices growing to 31",
)
SENATE = DataSet(
    "US Congress", "senate109", communities=2, closeness="the paper's rule and three quarters"
)


def load(folder: Path, data: DataSet) -> tuple[Snapshots, list[str]]:
    """The snapshots, and the vertices' ids."""
    events = read_events(str(folder / f"{data.file}.csv.gz"), time_unit="s").events
    stamps = events["time"].to_numpy().astype("datetime64[s]")
    if data.months:
        stamps = stamps.astype("datetime64[M]")
        first, last = np.array(data.months, "datetime64[M]")
        within = (first <= stamps) & (stamps <= last)
        events, stamps = events.filter(within), stamps[within]
    ids, src, dst = number_vertices(pa.array([], pa.large_string()), events)
    rows = np.stack([np.unique(stamps, return_inverse=True)[1], *np.sort([src, dst], axis=0)])
    slot, src, dst = np.unique(rows[:, src != dst], axis=1)
    return Snapshots(slot, src, dst, len(ids)), ids.to_pylist()


def read_labels(path: Path, ids: list[str]) -> np.ndarray:
    try:
        rows = csv.DictReader(path.read_text().splitlines())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    labels = {row["vertex"]: row["label"] for row in rows}
    return np.array([labels[name] for name in ids])
