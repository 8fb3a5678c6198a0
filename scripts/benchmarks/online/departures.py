"""Undo the online model's departures from the paper, one at a time."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import streams
from benchmarks.accuracy.heuristics import measure
from benchmarks.online.parameters import SLOW, distinct_pairs, learned
from benchmarks.tables import show
from streamdeen.model import online
from streamdeen.model.online import dormancy, em, inference, step_variance
from streamdeen.model.simulation import simulate
from streamdeen.pipeline.models import model_options
from streamdeen.settings import Settings

_Change = AbstractContextManager[Any]
_TRUE_BIRTH_VARIANCE = 8.0


def _papers_responsibilities() -> _Change:
    """Make the sweeps take π from exp E[h] and exp E[k], and not from E[exp h] and E[exp k]."""
    assign_edges, floor = inference._Sweeper.assign_edges, inference.WEIGHT_FLOOR

    def from_medians(sweeper: Any, weights: np.ndarray, slots: int, uniform: np.ndarray) -> float:
        sweeper._states.summarise(sweeper._table)
        if hasattr(sweeper, "shared"):  # the first sweep has only the weights that were predicted
            weights = (1 - floor) * sweeper.shared.median_weights + floor / weights.shape[2]
        return assign_edges(sweeper, weights, slots, uniform)

    return mock.patch.object(inference._Sweeper, "assign_edges", from_medians)


def _fixed_step_variance(value: float) -> _Change:
    return mock.patch.object(step_variance, "learn", return_value=step_variance.StepVariance(value))


def _no_floor_on_birth_variance() -> _Change:
    return mock.patch.object(em, "MIN_BIRTH_VARIANCE", em.MIN_STEP_VARIANCE)


@contextmanager
def _no_caps() -> Iterator[None]:
    with (
        mock.patch.multiple(em, MAX_VARIANCE=math.inf, MAX_STEP_VARIANCE=math.inf),
        mock.patch.object(step_variance, "MAX_STEP_VARIANCE", math.inf),
        mock.patch.object(dormancy, "_LEVEL_BOUNDS", (-math.inf, math.inf)),
    ):
        yield


VARIANTS: dict[str, Callable[[], _Change]] = {
    "as shipped": nullcontext,
    "the paper's π": _papers_responsibilities,
    "no sampled sweeps": lambda: mock.patch.object(inference, "SAMPLED_SWEEPS", 0),
    "each level pinned to 3": lambda: mock.patch.object(dormancy, "_LEVEL_BOUNDS", (3.0, 3.0)),
    "a step variance fixed at 0.03": lambda: _fixed_step_variance(0.03),
    "the blend's six sweeps": lambda: mock.patch.object(inference, "THOROUGH", inference.QUICK),
}


def run(data: Path) -> None:
    known = streams.rivals(data)
    _vary_the_model_alone(data, {name: known[name] for name in ("enron", "collegemsg", "sp_sfhh")})
    _vary_the_birth_floor(
        data, {name: known[name] for name in ("enron", "collegemsg", "bitcoin_otc")}
    )
    _vary_the_caps(data)


def _vary_the_model_alone(data: Path, chosen: dict[str, dict[str, Any]]) -> None:
    for stream in chosen.values():  # so that no row pays for compiling
        measure(data, stream, scorer="model")
    rows = []
    for name, change in VARIANTS.items():
        began = time.process_time()
        with change():
            figures = [measure(data, stream, scorer="model") for stream in chosen.values()]
        cells = (f"{each.recall:.3f}, {each.new_recall:.3f}" for each in figures)
        rows.append([name, *cells, f"{time.process_time() - began:.1f}"])
    show("Recall and new recall of the model alone.", ["", *chosen, "processor seconds"], rows)


def _vary_the_birth_floor(data: Path, chosen: dict[str, dict[str, Any]]) -> None:
    truth = SLOW._replace(birth_variance=_TRUE_BIRTH_VARIANCE, max_variance=em.MAX_VARIANCE)
    slots = [distinct_pairs(slot) for slot in simulate(truth, [1500] * 300, seed=0)]
    options = online.OnlineOptions(truth.communities, 4, attention=False, directed=False, seed=0)
    rows = []
    for name, change in (("as shipped", nullcontext), ("no floor", _no_floor_on_birth_variance)):
        with change():
            recalls = [f"{measure(data, stream).new_recall:.3f}" for stream in chosen.values()]
            rows.append([name, *recalls, f"{learned(slots, options).birth_variance[0]:.1f}"])
    heads = ["birth variance", *chosen, f"learned where the truth is {_TRUE_BIRTH_VARIANCE:g}"]
    show("New recall of the blend, and the birth variance of a simulated stream.", heads, rows)


def _vary_the_caps(data: Path) -> None:
    """Fit four communities to daily windows, and see how large the masses grow."""
    settings = Settings(window=streams.DAY, communities=4)
    options, rows = model_options(settings), []
    slots = [pairs for _, pairs in streams.slots(streams.load(data, "collegemsg"), settings)]
    for name, change in (("as shipped", nullcontext), ("no caps or bounds", _no_caps)):
        model, largest = online.new_model(options), 0.0
        try:
            with change(), np.errstate(all="ignore"):
                for pairs in slots:
                    model, _ = online.advance(model, options, pairs.src, pairs.dst, pairs.strength)
                    largest = max(largest, float(model.next_slot.mass.max()))
        except FloatingPointError:
            largest = math.inf
        rows.append([name, f"{model.slots_seen} of {len(slots)}", f"{largest:.2g}"])
    show("Daily collegemsg with 4 communities.", ["", "slots fitted", "largest E[exp h]"], rows)
