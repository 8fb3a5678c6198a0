"""Parameters that are learned online, beside the ones that a stream was simulated from."""

import numpy as np

from benchmarks.tables import show
from streamdeen.model import online
from streamdeen.model.simulation import Autoregression, TrueParameters, settling_births, simulate
from streamdeen.model.types import Parameters
from streamdeen.stream.pairs import pair_ends, pair_keys

SLOW = TrueParameters(
    step_variance=0.03,
    birth_variance=6.0,
    weights=Autoregression(first=0.0, slope=0.95, intercept=0.0, variance=0.04),
    births=settling_births(first=100, later=3),
)
FAST = SLOW._replace(
    step_variance=0.3,
    birth_variance=8.0,
    weights=Autoregression(first=0.0, slope=0.6, intercept=0.0, variance=0.25),
)


def learned(truth: TrueParameters, slots: int, edges: int, lag: int = 4) -> Parameters:
    options = online.OnlineOptions(truth.communities, lag, truth.influence > 0, False, seed=0)
    model = online.new_model(options)
    for slot in simulate(truth, [edges] * slots, seed=0):
        keys, counts = np.unique(pair_keys(slot.src, slot.dst), return_counts=True)
        model, _ = online.advance(model, options, *pair_ends(keys), counts)
    return online.current_parameters(model, options)


def run() -> None:
    rows = [["at the start", *(f"{each:.3f}" for each in _found(learned(SLOW, 0, 0)))]]
    for name, truth in {"slow": SLOW, "fast": FAST, "attas": FAST._replace(influence=0.5)}.items():
        true = (
            truth.step_variance,
            truth.weights.slope,
            truth.weights.variance,
            truth.birth_variance,
            truth.births.slope,
            truth.influence,
        )
        found = _found(learned(truth, slots=300, edges=1500))
        rows.append([name, *(f"{a:.3f} ({b:g})" for a, b in zip(found, true, strict=True))])
    heads = [
        "stream",
        "step variance",
        "slope of k",
        "variance of k",
        "birth variance",
        "slope of λ",
        "influence",
    ]
    show("Learned in 300 slots of 1,500 edges, with the truth in brackets.", heads, rows)


def _found(parameters: Parameters) -> list[float]:
    states, weights, births = parameters.processes
    return [
        states.scale[0, 0] ** 2,
        weights.transition[0, 0],
        weights.scale[0, 0] ** 2,
        parameters.birth_variance[0],
        births.transition[0, 0],
        parameters.influence,
    ]
