"""ATTAS beside the random walk, on simulated streams, and beside oracles that know the truth."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from benchmarks.online.parameters import distinct_pairs
from benchmarks.paper.ours import padded
from benchmarks.refit.forecasts import log_likelihoods, of_model
from benchmarks.tables import mean_and_error, show
from streamdeen.model import online
from streamdeen.model.batch import fitting
from streamdeen.model.batch.predictive import Mixture, draw_mixtures
from streamdeen.model.batch.types import BatchOptions, observe
from streamdeen.model.simulation import Slot, TrueParameters, attend, simulate

EDGES = 1000
ONLINE_SEEDS, ONLINE_SLOTS, UNSCORED_SLOTS = 4, 60, 15
BATCH_SEEDS, BATCH_SLOTS, BATCH_SAMPLES = 6, 12, 100
STREAMS = {
    "influence 1": TrueParameters(influence=1.0),
    "influence 1, birth variance 6": TrueParameters(influence=1.0, birth_variance=6.0),
    "influence 0.5": TrueParameters(influence=0.5),
    "random walk": TrueParameters(),
}


def score(forecast: Mixture, slot: Slot) -> float:
    """Return the mean log-probability of a slot's edges between the vertices of a forecast."""
    known = np.maximum(slot.src, slot.dst) < forecast.shares.shape[1]
    return float(log_likelihoods(forecast, slot.src[known], slot.dst[known]).mean())


def oracle_gain(slots: Sequence[Slot], influence: float) -> float:
    """Return what the true pull adds to the score of forecasts from the true h and k."""
    gains = []
    for slot, following in pairwise(slots):
        pulled = slot.states + influence * (attend(slot.states, slot.src, slot.dst) - slot.states)
        without, with_pull = (
            score(Mixture(softmax(slot.weights), softmax(states, axis=0)[None]), following)
            for states in (slot.states, pulled)
        )
        gains.append(with_pull - without)
    return float(np.mean(gains))


def streamed(slots: Sequence[Slot], options: online.OnlineOptions) -> tuple[float, float]:
    """Return the online model's mean score after `UNSCORED_SLOTS`, and its last influence."""
    model, scores = online.new_model(options), []
    for slot, following in pairwise(slots):
        src, dst, counts = distinct_pairs(slot)
        model, _ = online.advance(model, options, src, dst, 1 + np.log(counts))
        scores.append(score(of_model(model), following))
    influence = online.current_parameters(model, options).influence
    return float(np.mean(scores[UNSCORED_SLOTS:])), float(influence)


def fitted_in_batch(slots: Sequence[Slot], options: BatchOptions) -> float:
    """Return the score on the last slot of a batch fit to the earlier ones."""
    *past, last = slots
    rows = [
        (np.full(len(src), number), src, dst, 1 + np.log(counts))
        for number, (src, dst, counts) in enumerate(map(distinct_pairs, past))
    ]
    observed = observe(*map(np.concatenate, zip(*rows, strict=True)))
    # All seeds are padded to one shape, so that the fit is compiled once.
    sizes = {"slots": len(past), "vertices": 400, "edges": len(past) * EDGES}
    fitted = fitting.fit(padded(observed, **sizes), options)
    samples = list(draw_mixtures(fitted, len(past) - 1, BATCH_SAMPLES, seed=0, ahead=True))
    # The mean of the samples' distributions is one mixture with all their communities.
    weights, shares = (np.concatenate(each, axis=-1) for each in zip(*samples, strict=True))
    return score(Mixture(weights / len(samples), shares[:, : len(observed.born)]), last)


def report_online() -> None:
    rows = []
    for name, truth in STREAMS.items():
        found = []
        for slots in _streams(truth, ONLINE_SLOTS, ONLINE_SEEDS):
            (walk, _), (attas, influence) = (
                streamed(slots, online.OnlineOptions(truth.communities, 4, each, False, seed=0))
                for each in (False, True)
            )
            oracle = oracle_gain(slots[UNSCORED_SLOTS:], truth.influence)
            found.append((walk, attas - walk, oracle, influence))
        walks, *rest = zip(*found, strict=True)
        rows.append([name, f"{np.mean(walks):.3f}", *map(mean_and_error, rest)])
    heads = ["stream", "rw", "attas gains", "the oracle gains", "learned influence"]
    show("Online: the mean log-probability of the next slot's edges.", heads, rows)


def report_batch() -> None:
    rows = []
    for name in ("influence 1", "random walk"):
        truth, found = STREAMS[name], []
        for slots in _streams(truth, BATCH_SLOTS, BATCH_SEEDS):
            walk, attas = (
                fitted_in_batch(slots, BatchOptions(truth.communities, each, restarts=3, steps=400))
                for each in (False, True)
            )
            found.append((walk, attas - walk, oracle_gain(slots[-2:], truth.influence)))
        walks, *rest = zip(*found, strict=True)
        wins = f"{np.sum(np.greater(rest[0], 0))} of {BATCH_SEEDS}"
        rows.append([name, f"{np.mean(walks):.3f}", *map(mean_and_error, rest), wins])
    heads = ["stream", "rw", "attas gains", "the oracle gains", "attas wins"]
    show("Batch: the mean log-probability of the next slot's edges.", heads, rows)


def _streams(truth: TrueParameters, slots: int, seeds: int) -> Iterator[list[Slot]]:
    """For each seed, yield this many slots to learn from, and one more to be forecast."""
    for seed in range(seeds):
        yield list(simulate(truth, [EDGES] * (slots + 1), seed, loops=False))
