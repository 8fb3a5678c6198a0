"""Load the benchmarks' real streams, run the pipeline on them, and parse --data and --only."""

import argparse
import json
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.quality import exit_if_collapsed
from streamdeen.errors import StreamdeenError
from streamdeen.ingest.files import read_events
from streamdeen.pipeline.state import numbered_pairs
from streamdeen.pipeline.updater import Update, Updater
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import Pairs

HOUR, DAY = 3600, 86400


def run_parts(
    name: str,
    text: str | None,
    parts: Mapping[str, Callable[[Path], None]],
    on_request: Collection[str] = (),
    without_data: Collection[str] = (),
    parents: Sequence[argparse.ArgumentParser] = (),
) -> None:
    """Run a benchmark's command line. Each of its parts is called with the folder of data sets.

    The parts in `on_request` run only when --only names them. Those in `without_data` need no
    folder, and are the only ones that run if --data is not given. After the last part, it fails
    if any found that its forecasts had collapsed.
    `parents` declare any further options, which the caller reads with `parse_known_args`.
    """
    parser = argparse.ArgumentParser(
        prog=f"scripts/bench {name}", description=text, parents=parents
    )
    parser.add_argument(
        "--data", type=Path, required=not without_data, help="the folder of data sets"
    )
    parser.add_argument("--only", choices=parts, action="append", help="run just this part")
    arguments = parser.parse_args()
    possible = parts if arguments.data else without_data
    if impossible := [each for each in arguments.only or () if each not in possible]:
        parser.error(f"--only {impossible[0]} needs --data")
    for part in arguments.only or [each for each in possible if each not in on_request]:
        began = time.monotonic()
        try:
            parts[part](arguments.data)
        except StreamdeenError as error:
            parser.exit(1, f"{parser.prog}: {error}\n")
        print(f"[{part}: {time.monotonic() - began:.0f} s]\n", flush=True)
    exit_if_collapsed()


def load(data: Path, name: str) -> Events:
    """Read the events of a data set, without its self-loops."""
    events = read_events(str(data / f"{name}.csv.gz")).events
    return events.filter(pc.not_equal(events["src"], events["dst"]))


def rivals(data: Path) -> dict[str, dict[str, Any]]:
    """Return each stream's settings, with the recall of its best baseline."""
    return json.loads((data / "rivals.json").read_text())


def updates(events: Events, settings: Settings) -> Iterator[Update]:
    """Yield the update of every window of the events."""
    updater = Updater(settings)
    updater.add(events)
    return updater.advance(math.inf)


def slots(events: Events, settings: Settings) -> Iterator[tuple[pa.Array, Pairs]]:
    """For each window with events, the ids so far and its distinct pairs."""
    ids = pa.array([], pa.large_string())
    starts = settings.grid.starts(events["time"].to_numpy())
    for _, window in split_by(events, starts):
        ids, pairs = numbered_pairs(ids, window, settings)
        yield ids, pairs


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))
