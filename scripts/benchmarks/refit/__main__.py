"""Next-window log-likelihood per edge: online at the default lag, against refitting afresh."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.refit import forecasts
from benchmarks.tables import show
from streamdeen.api.batch import cut_into_slots
from streamdeen.errors import StreamdeenError
from streamdeen.files import read_events
from streamdeen.model import online
from streamdeen.model.batch.types import BatchOptions
from streamdeen.settings import Settings, validate

STREAMS = {"collegemsg": "7d", "enron": "28d", "sp_workplace2015": "4h"}
WARM_UP = 0.25
"""This share of the windows is not scored."""


def compare(path: Path, settings: Settings, refit: BatchOptions) -> list[str]:
    history = cut_into_slots(read_events(str(path)).events, settings.grid, directed=False)
    observed = forecasts.by_birth(history.observed)
    edges, slots = observed.edges, len(observed.newcomers)
    options = online.OnlineOptions(settings.communities, settings.lag, False, False, settings.seed)

    scores = []
    for slot, forecast in enumerate(forecasts.streamed(observed, options)):
        due = forecasts.select(edges, (edges.slot == slot + 1) & (observed.born[edges.dst] <= slot))
        if slot + 1 >= WARM_UP * slots and len(due.src):
            both = forecast, forecasts.refitted(observed, slot, refit)
            scores.append([forecasts.log_likelihoods(each, due.src, due.dst) for each in both])
    pooled = np.concatenate(scores, axis=1)
    streamed, refitted = pooled.mean(axis=1)
    lead = (streamed - refitted) / abs(refitted)
    counts = f"{len(scores)}", f"{pooled.shape[1]:,}"
    return [*counts, f"{streamed:.3f}", f"{refitted:.3f}", f"{lead:+.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench refit", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of data sets")
    parser.add_argument("--only", choices=STREAMS, action="append", help="run just this stream")
    parser.add_argument("--communities", type=int, default=16, help="on both sides")
    parser.add_argument("--steps", type=int, default=200, help="of Adam in each refit")
    parser.add_argument("--restarts", type=int, default=1, help="of each refit")
    arguments, began, rows = parser.parse_args(), time.monotonic(), []
    refit = BatchOptions(arguments.communities, restarts=arguments.restarts, steps=arguments.steps)
    try:
        for name in arguments.only or STREAMS:
            given = {"window": STREAMS[name], "communities": arguments.communities}
            path, settings = arguments.data / f"{name}.csv.gz", validate(Settings, given)
            rows.append([name, STREAMS[name], *compare(path, settings, refit)])
    except StreamdeenError as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    show(
        f"Log-likelihood per edge of the next window, with {settings.communities} communities "
        f"and a lag of {settings.lag}. The target is a lead of -2% or more.",
        ["stream", "window", "windows", "edges", "online", "refit", "online's lead"],
        rows,
    )
    print(f"[refit: {time.monotonic() - began:.0f} s]")


main()
