"""Parameters that are learned online: beside the truth, and from two starts on real streams."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks import streams
from benchmarks.tables import show
from streamdeen.model import online
from streamdeen.model.online.step_variance import FIRST_VALUE, StepVariance
from streamdeen.model.simulation import (
    Autoregression,
    Slot,
    TrueParameters,
    settling_births,
    simulate,
)
from streamdeen.model.types import Parameters
from streamdeen.pipeline.models import model_options
from streamdeen.settings import Settings, format_duration
from streamdeen.stream.pairs import pair_ends, pair_keys

SLOW = TrueParameters(
    step_variance=0.03,
    weights=Autoregression(first=0.0, slope=0.95, intercept=0.0, variance=0.04),
    births=settling_births(first=100, later=3),
    max_variance=6.0,
)
FAST = SLOW._replace(
    step_variance=0.3,
    weights=Autoregression(first=0.0, slope=0.6, intercept=0.0, variance=0.25),
)
STREAMS = {"slow": SLOW, "fast": FAST, "fast, with ATTAS": FAST._replace(influence=0.5)}
FIRST_STEP_VARIANCES = (0.03, 0.5)

Weighted = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The src, dst and weight of a slot's distinct pairs."""


def distinct_pairs(slot: Slot) -> Weighted:
    """Return a simulated slot's unordered pairs, each with its number of edges."""
    ends = np.sort([slot.src, slot.dst], axis=0)
    keys, counts = np.unique(pair_keys(*ends), return_counts=True)
    return *pair_ends(keys), counts


def learned(
    slots: Iterable[Weighted], options: online.OnlineOptions, step_variance: float = FIRST_VALUE
) -> Parameters:
    """Return θ after these slots, when the states' step variance starts at the given value."""
    model = online.new_model(options)._replace(step_variance=StepVariance(step_variance))
    for slot in slots:
        model, _ = online.advance(model, options, *slot)
    return online.current_parameters(model, options)


def run() -> None:
    options = online.OnlineOptions(SLOW.communities, 4, attention=False, directed=False, seed=0)
    rows, health = [["at the start", *(f"{each:.3f}" for each in _found(learned([], options)))]], []
    for name, truth in STREAMS.items():
        true = (
            truth.step_variance,
            truth.weights.slope,
            truth.weights.variance,
            truth.birth_variance,
            truth.births.slope,
            truth.influence,
        )
        slots = list(simulate(truth, [1500] * 300, seed=0))
        found = learned(map(distinct_pairs, slots), options._replace(attention=truth.influence > 0))
        pairs = zip(_found(found), true, strict=True)
        rows.append([name, *(f"{a:.3f} ({b:g})" for a, b in pairs)])
        loops, distinct, newcomers = health_of(slots[-50:])
        health.append([name, f"{loops:.0%}", f"{distinct:.0f}", f"{newcomers:.1f}"])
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
    heads = ["stream", "self-loops", "distinct pairs", "newcomers"]
    show("The mean slot among the last 50 of those.", heads, health)


def health_of(slots: Iterable[Slot]) -> np.ndarray:
    """Return the mean slot's share of self-loops, and its numbers of pairs and of newcomers."""
    rows = [(np.mean(s.src == s.dst), len(distinct_pairs(s)[0]), s.newcomers) for s in slots]
    return np.mean(rows, axis=0)


def from_two_starts(data: Path) -> None:
    """Show where the step variance ends on each stream of rivals.json, with default settings."""
    rows = []
    for name, stream in streams.rivals(data).items():
        settings = Settings(window=stream["window"], directed=stream["directed"])
        windows = streams.slots(streams.load(data, stream["data"]), settings)
        slots = [(pairs.src, pairs.dst, pairs.strength) for _, pairs in windows]
        ends = [
            _found(learned(slots, model_options(settings), first))[0]
            for first in FIRST_STEP_VARIANCES
        ]
        figures = *(f"{each:.3f}" for each in ends), f"{max(ends) / min(ends):.2f}"
        rows.append([name, format_duration(stream["window"]), f"{len(slots)}", *figures])
    starts = (f"from {each}" for each in FIRST_STEP_VARIANCES)
    heads = ["stream", "window", "slots", *starts, "ratio"]
    show("The step variance after the last slot; the target is a ratio of 1.5.", heads, rows)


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
