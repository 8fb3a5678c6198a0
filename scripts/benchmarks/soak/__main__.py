"""Memory, time and compilations over 5,000 windows in which vertices come and go."""

import argparse
import resource
import time

import numpy as np

from benchmarks import quality
from benchmarks.tables import show
from streamdeen.checkpoint.codec import Checkpoint, encode
from streamdeen.cli import startup
from streamdeen.forecast.accuracy import Score
from streamdeen.model.backend import compilations
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, make_events
from streamdeen.stream.serialization import MSGPACK

SETTINGS = Settings(window=60, max_vertices=300, max_pairs=1500)
_PRESENT, _TURNOVER, _EVENTS = 120, 2, 200
_STAGES = 10


def window(number: int, random: np.random.Generator) -> Events:
    """Make one window's events among six teams, whose oldest members leave as new ones join."""
    src = random.integers(_PRESENT, size=_EVENTS)
    dst = (src + 6 * random.geometric(0.25, _EVENTS)) % _PRESENT
    ends = ((each + _TURNOVER * number).astype(str) for each in (src, dst))
    return make_events(
        next(ends), next(ends), SETTINGS.grid.width * (number + random.random(_EVENTS))
    )


def stage(updater: Updater, numbers: range, random: np.random.Generator) -> list[str]:
    """Run these windows, and return their row of the table."""
    cpu_began, wall_began, rollbacks = time.process_time(), time.perf_counter(), 0
    scores: list[Score] = []
    for number in numbers:
        updater.add(window(number, random))
        (update,) = updater.advance(SETTINGS.grid.width * (number + 1))
        messages.records(update, SETTINGS, MSGPACK, per_record=1)
        # No array here is large enough to be stored apart from the checkpoint.
        pieces = encode(Checkpoint(updater.snapshot(), {}), keep_parts=lambda _: [])
        size = sum(len(piece) for piece in pieces)
        scores += filter(None, [update.stats.score])
        rollbacks += update.stats.rolled_back
    found = quality.of_scores(scores)
    quality.check(f"the windows up to {numbers.stop:,}", found)
    return [
        f"{numbers.stop:,}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
        f"{1000 * (time.process_time() - cpu_began) / len(numbers):.0f}",
        f"{1000 * (time.perf_counter() - wall_began) / len(numbers):.0f}",
        f"{compilations()}",
        f"{size / 1024:.0f}",
        f"{found.recall:.3f}",
        f"{found.ece:.3f}",
        f"{rollbacks}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench soak", description=__doc__)
    parser.add_argument("--data", help="not used: the stream is made up")
    parser.add_argument("--windows", type=int, default=5000)
    length = max(parser.parse_args().windows // _STAGES, 2)
    startup.for_any_command()
    startup.for_forecasting()  # so that TensorFlow has the daemon's threads
    updater, random = Updater(SETTINGS), np.random.default_rng(0)
    rows = [stage(updater, range(n * length, (n + 1) * length), random) for n in range(_STAGES)]
    heads = [
        "windows",
        "peak MiB",
        "CPU ms a window",
        "wall ms a window",
        "compilations",
        "checkpoint KiB",
        "recall",
        "ece",
        "rollbacks",
    ]
    show(f"Caps of {SETTINGS.max_vertices} vertices and {SETTINGS.max_pairs} pairs.", heads, rows)
    quality.exit_if_collapsed()


main()
