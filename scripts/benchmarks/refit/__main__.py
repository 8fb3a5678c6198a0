"""The time and the accuracy of the online update, beside refitting from the warm start."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.refit import forecasts
from benchmarks.streams import load
from benchmarks.tables import show
from streamdeen.api.batch import cut_into_slots
from streamdeen.arrays.resources import one_blas_thread
from streamdeen.errors import StreamdeenError
from streamdeen.model.batch.types import BatchOptions
from streamdeen.pipeline.models import model_options
from streamdeen.settings import Settings, validate
from streamdeen.stream.events import Events

STREAMS = {"collegemsg": "7d", "enron": "28d", "sp_workplace2015": "4h"}
STEPS = [0, 20]


@one_blas_thread()
def compare(events: Events, settings: Settings, steps: list[int]) -> list[list[str]]:
    """Return a row for the online model, and one for the refit with each number of Adam's steps."""
    observed = forecasts.by_birth(cut_into_slots(events, settings.grid, directed=False).observed)
    edges, options = observed.edges, model_options(settings)
    refit = BatchOptions(settings.communities)
    # Both sides run once before they are timed, which compiles their programs.
    list(forecasts.streamed(observed, options))
    list(forecasts.refitted(observed, 0, refit, [1]))

    scores, seconds = [], []
    for slot, streamed in enumerate(forecasts.streamed(observed, options)):
        due = forecasts.select(edges, (edges.slot == slot + 1) & (observed.born[edges.dst] <= slot))
        if len(due.src):
            fits = [streamed, *forecasts.refitted(observed, slot, refit, steps)]
            scores.append([forecasts.log_likelihoods(fit.forecast, *due[1:3]) for fit in fits])
            seconds.append([fit.seconds for fit in fits])
    pooled, means = np.concatenate(scores, axis=1), np.mean(seconds, axis=0)
    by_window = np.array([np.mean(each, axis=1) for each in scores])
    wins = (by_window > by_window[:, :1]).sum(axis=0)
    names = ["online", *(f"warm start, {count} steps" for count in steps)]
    return [
        [
            *(name, f"{pooled[row].mean():.3f}", f"{wins[row]} of {len(scores)}" if row else ""),
            *(f"{means[row]:.3f}", f"{means[row] / means[0]:.1f}" if row else ""),
        ]
        for row, name in enumerate(names)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench refit", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of data sets")
    parser.add_argument("--only", choices=STREAMS, action="append", help="run just this stream")
    default = Settings.model_fields["communities"].default
    parser.add_argument("--communities", type=int, default=default, help="on both sides")
    parser.add_argument("--steps", type=int, nargs="+", default=STEPS, help="of Adam in each refit")
    arguments, began, rows = parser.parse_args(), time.monotonic(), list[list[str]]()
    if min(arguments.steps) < 0:
        parser.error("--steps must be 0 or more")
    try:
        for name in arguments.only or STREAMS:
            given = {"window": STREAMS[name], "communities": arguments.communities}
            found = compare(load(arguments.data, name), validate(Settings, given), arguments.steps)
            rows += ([f"{name}, {STREAMS[name]}", *row] for row in found)
    except StreamdeenError as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    heads = ["stream", "fit", "log-likelihood of an edge", "windows better than online"]
    show(
        f"Forecasts of every next window, with {arguments.communities} communities.",
        [*heads, "seconds a window", "times the online update"],
        rows,
    )
    print(f"[refit: {time.monotonic() - began:.0f} s]")


if __name__ == "__main__":
    main()
