"""Accuracy on real streams: beside the best heuristics, without the model, and beside papers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.accuracy import baselines, heuristics, protocols, quiet
from benchmarks.streams import run_parts

PARTS: dict[str, Callable[[Path], None]] = {
    "heuristics": heuristics.run,
    **{name: partial(baselines.run, name=name) for name in baselines.STREAMS},
    "dynamics": heuristics.compare_dynamics,
    "deferred": heuristics.compare_deferred_updates,
    "quiet": quiet.run,
    "euler": protocols.euler,
    "roland": protocols.roland,
    "utg": protocols.utg,
    "untuned": protocols.heuristic_alone,
}
run_parts("accuracy", __doc__, PARTS, on_request=("untuned", "quiet"))
