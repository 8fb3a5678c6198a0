"""Fit the model to a whole history of events at once."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.fit_settings import FitSettings
from streamdeen.api.history import History, cut
from streamdeen.api.inputs import as_events
from streamdeen.api.memory import check_memory
from streamdeen.connectors.files.pairs import pair_columns
from streamdeen.model.batch import fitting, predictive
from streamdeen.model.batch.records import Options
from streamdeen.settings import validate
from streamdeen.stream.events import Events
from streamdeen.stream.windows import Grid


class Fit:
    """A fitted model, as `fit` returns it. Its tables are Arrow's, and times are Unix seconds."""

    def __init__(self, history: History, fitted: fitting.Fitted, seed: int) -> None:
        self._ids, self._starts, self._observed = history
        self._fitted, self._seed = fitted, seed

    def __repr__(self) -> str:
        return (
            f"<Fit of {len(self._ids):,} vertices in {len(self._starts):,} windows, "
            f"with {self._fitted.responsibilities.shape[1]} communities>"
        )

    def score(self, src: Any, dst: Any) -> np.ndarray:
        """For each pair of two columns of ids, the probability of an event in the last window.

        An id that was never seen is answered from the birth prior. A self-loop scores zero.
        """
        pairs = pair_columns(src, dst)
        ends = (
            pc.index_in(ids, self._ids).fill_null(predictive.UNSEEN).to_numpy()
            for ids in pairs.columns
        )
        p = predictive.edge_probabilities(self._fitted, next(ends), next(ends), self._seed)
        return np.where(pc.equal(*pairs.columns), 0.0, p)

    def edges(self) -> pa.Table:
        """Each window's distinct pairs, with the likeliest `community` and its probability `p`."""
        edges, responsibilities = self._observed.edges, self._fitted.responsibilities
        return pa.table(
            {
                "window_start": self._starts[edges.slot],
                "src": self._ids.take(edges.src),
                "dst": self._ids.take(edges.dst),
                "community": responsibilities.argmax(axis=1),
                "p": responsibilities.max(axis=1),
            }
        )

    def memberships(self) -> pa.Table:
        """The share of a vertex's edges in each community, from its first window on.

        `membership` is the posterior mean, and `sd` the standard deviation.
        """
        return pa.concat_tables(map(self._memberships, range(len(self._starts))))

    def _memberships(self, slot: int) -> pa.Table:
        born = np.flatnonzero(self._observed.born <= slot)
        mean, deviation = predictive.memberships(self._fitted, slot, self._seed)
        communities = mean.shape[1]
        return pa.table(
            {
                "window_start": np.full(len(born) * communities, self._starts[slot]),
                "vertex": self._ids.take(born.repeat(communities)),
                "community": np.tile(np.arange(communities), len(born)),
                "membership": mean[born].ravel().astype(np.float32),
                "sd": deviation[born].ravel().astype(np.float32),
            }
        )

    def births(self) -> pa.Table:
        """Each window's `new_vertices`, and the potential ones expected to have stayed `unseen`.

        `log_rate` and `log_rate_sd` give the posterior of the log-rate of both together.
        """
        q = self._fitted.q
        return pa.table(
            {
                "window_start": self._starts,
                "new_vertices": self._observed.newcomers.astype(np.int64),
                "unseen": q.unseen,
                "log_rate": q.chains.births.mean.ravel(),
                "log_rate_sd": np.sqrt(q.chains.births.variance.ravel()),
            }
        )


def fit(
    events: Any,
    *,
    window: str | int,
    origin: str | int = 0,
    communities: int = 8,
    dynamics: Literal["attas", "rw"] = "rw",
    directed: bool = False,
    seed: int = 0,
    restarts: int = 5,
    steps: int | None = None,
) -> Fit:
    """Fit a file of events, or a DataFrame, Arrow table or dict with src, dst and time columns.

    The settings are those of `streamdeen fit`. Wrong ones and bad events raise `StreamdeenError`.
    """
    given = {
        "window": window,
        "origin": origin,
        "communities": communities,
        "dynamics": dynamics,
        "directed": directed,
        "seed": seed,
        "restarts": restarts,
        "steps": steps,
    }
    settings = validate(FitSettings, given)
    return fit_events(as_events(events), settings)


def fit_events(
    events: Events, settings: FitSettings, progress: Callable[[float], None] = lambda _: None
) -> Fit:
    history = cut(events, Grid(settings.window, settings.origin), directed=settings.directed)
    options = Options(
        communities=settings.communities,
        attention=settings.dynamics == "attas",
        directed=settings.directed,
        restarts=settings.restarts,
        steps=settings.steps,
        seed=settings.seed,
    )
    check_memory(history.observed, options)
    return Fit(history, fitting.fit(history.observed, options, progress), settings.seed)
