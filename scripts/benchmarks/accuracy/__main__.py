"""Accuracy on real streams: beside the best heuristics, without the model, and beside papers."""

from benchmarks.accuracy import heuristics, protocols
from benchmarks.streams import run_parts

PARTS = {
    "heuristics": heuristics.run,
    "dynamics": heuristics.compare_dynamics,
    "deferred": heuristics.compare_deferred_updates,
    "euler": protocols.euler,
    "roland": protocols.roland,
    "utg": protocols.utg,
    "untuned": protocols.heuristic_alone,
}
run_parts("accuracy", __doc__, PARTS, on_request=("untuned",))
