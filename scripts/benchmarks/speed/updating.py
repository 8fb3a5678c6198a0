"""One online update, beside fitting all the weeks so far until the forecast is as good."""

import time
import timeit
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.refit import forecasts
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from streamdeen.api.batch import cut_into_slots
from streamdeen.model import online
from streamdeen.model.backend import arrays, tensors
from streamdeen.model.batch import fitting, initialise, optimise
from streamdeen.model.batch.optimise import decode
from streamdeen.model.batch.predictive import Mixture
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, observe
from streamdeen.model.types import Chains, Marginals, Posterior
from streamdeen.pipeline.state import model_options
from streamdeen.settings import Settings

_WEEK = 20
_SETTINGS = Settings(window=7 * DAY)


class _ReachedError(Exception):
    pass


def run(data: Path) -> None:
    history = cut_into_slots(load(data, "collegemsg"), _SETTINGS.grid, directed=False)
    observed, options = forecasts.by_birth(history.observed), model_options(_SETTINGS)
    edges, model = observed.edges, online.new_model(options)
    due = forecasts.select(edges, (edges.slot == _WEEK) & (observed.born[edges.dst] < _WEEK))
    weeks = [forecasts.select(edges, edges.slot == slot)[1:] for slot in range(_WEEK)]
    for week in weeks[:-1]:
        model, _ = online.advance(model, options, *week)

    def update() -> Mixture:
        return forecasts.of_model(online.advance(model, options, *weeks[-1])[0])

    def score(forecast: Mixture) -> float:
        return float(forecasts.log_likelihoods(forecast, due.src, due.dst).mean())

    goal, ours = score(update()), np.median(timeit.repeat(update, number=1, repeat=15))
    rows = [["online", "", f"{goal:.3f}", f"{ours:.3f}", ""]]
    past = observe(*forecasts.select(edges, edges.slot < _WEEK))
    for name, begin in {"Adam from scratch": _at_random, "Adam from `fit`'s start": _warm}.items():
        steps, best, seconds = _fit_until(past, begin, score, goal)
        ratio = f"{'' if best >= goal else 'never; over '}{seconds / ours:.0f}"
        rows.append([name, f"{steps:,}", f"{best:.3f}", f"{seconds:.1f}", ratio])
    show(
        f"Week {_WEEK} of collegemsg, once compiled. The target is 100, from scratch.",
        ["fit", "steps", f"log-likelihood of the next {len(due.src)} edges", "seconds", "ratio"],
        rows,
    )


def _fit_until(past: Observed, begin: Any, score: Any, goal: float) -> tuple[int, float, float]:
    """Run Adam until its forecast scores `goal`. Return the steps, best score and seconds.

    The seconds leave out compiling and scoring.
    """
    options, stretch = BatchOptions(_SETTINGS.communities), optimise._take_steps
    optimise.ascend(past, begin(past, options), options, steps=1, seed=0)
    began = time.perf_counter()
    start = begin(past, options)
    scores, seconds = [], [time.perf_counter() - began]

    def watched(observed: Observed, layout: Any, fixed: Any, *rest: Any) -> Any:
        began, now = time.perf_counter(), stretch(observed, layout, fixed, *rest)
        seconds.append(time.perf_counter() - began)
        estimate = arrays(decode(observed, optimise._unpack(layout, now.point), fixed.influence))
        scores.append((score(forecasts.of_estimate(estimate, len(past.born))), int(now.step)))
        if scores[-1][0] >= goal:
            raise _ReachedError
        return now

    with mock.patch.object(optimise, "_take_steps", watched), suppress(_ReachedError):
        optimise.ascend(past, start, options, fitting.MAX_STEPS, seed=0)
    return scores[-1][1], max(scores)[0], sum(seconds)


def _at_random(past: Observed, options: BatchOptions) -> Estimate:
    """Each chain starts level, at a standard normal value. λ starts at the newcomers' count."""
    random, slots = np.random.default_rng(0), len(past.newcomers)

    def level(*shape: int) -> np.ndarray:
        return np.tile(random.standard_normal(shape, np.float32), (slots, 1, 1))

    means = level(len(past.born), options.entries), 0 * level(1, options.communities)
    each = (*means, np.log1p(past.newcomers)[:, None, None])
    chains = Chains(*(Marginals(mean, 0 * mean + 1, 0 * mean + 0.85) for mean in each))
    theta = initialise.first_theta(past, options.communities, options.entries, influence=0.0)
    return Estimate(theta, tensors(Posterior(chains, np.ones(slots, np.float32))))


def _warm(past: Observed, options: BatchOptions) -> Estimate:
    shares = initialise.pooled_responsibilities(past, options, np.random.default_rng(0))
    return fitting.warm_start(past, options, shares)
