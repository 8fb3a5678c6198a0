"""Cut a network's events into the slots that a batch fit takes.

Refuse a fit that the machine could not hold, before the kernel ends it without a word.

Fit the model to a whole history of events at once.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.fit_settings import FitSettings
from streamdeen.api.inputs import as_events
from streamdeen.errors import InputError, StreamdeenError
from streamdeen.files.pairs import pair_columns
from streamdeen.model.batch import fitting, predictive
from streamdeen.model.batch.fitting import bytes_needed
from streamdeen.model.batch.types import BatchOptions, Observed, observe
from streamdeen.settings import validate
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import distinct_pairs, number_vertices
from streamdeen.stream.windows import WindowGrid


class History(NamedTuple):
    ids: pa.Array  # [vertex]
    starts: np.ndarray  # of each slot's window, in Unix seconds: [slot]
    observed: Observed


def cut_into_slots(events: Events, grid: WindowGrid, *, directed: bool) -> History:
    """Each window with events is a slot. Self-loops and events of no weight are left out."""
    if len(networks := pc.unique(events["network"])) > 1:
        raise InputError(
            f"a fit takes one network, but the events name {len(networks):,}, such as "
            f"{networks[0].as_py()!r} and {networks[1].as_py()!r}; fit each on its own"
        )
    events = events.filter((pc.field("src") != pc.field("dst")) & (pc.field("weight") > 0))
    if not len(events):
        raise InputError("there is nothing to fit: every event is a self-loop or has no weight")
    events = events.combine_chunks()
    ids, src, dst = number_vertices(pa.array([], pa.large_string()), events)
    starts, slot = np.unique(grid.starts(events["time"].to_numpy()), return_inverse=True)

    numbered = pa.table(
        {"src": src, "dst": dst, "time": events["time"], "weight": events["weight"]}
    )
    columns = []
    for index, part in split_by(numbered, slot):
        ends = part["src"].to_numpy(), part["dst"].to_numpy()
        pairs = distinct_pairs(*ends, part, directed=directed)
        columns.append((np.full(len(pairs.src), index), pairs.src, pairs.dst, pairs.strength))
    return History(ids, starts, observe(*map(np.concatenate, zip(*columns, strict=True))))


_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MOST = 256 * 2**30
"""Beyond this, the model's 32-bit row numbers could overflow."""


def memory_limit() -> int:
    limits = [_MOST]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(observed: Observed, options: BatchOptions) -> None:
    needed, limit = bytes_needed(observed, options), memory_limit()
    if needed > limit:
        raise StreamdeenError(
            f"a fit of {len(observed.newcomers):,} windows, {len(observed.born):,} vertices and "
            f"{options.communities} communities needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and there is {limit / 2**30:,.1f}; take a wider window or fewer communities, or "
            "use `streamdeen replay`"
        )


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
    history = cut_into_slots(
        events, WindowGrid(settings.window, settings.origin), directed=settings.directed
    )
    options = BatchOptions(
        communities=settings.communities,
        attention=settings.dynamics == "attas",
        directed=settings.directed,
        restarts=settings.restarts,
        steps=settings.steps,
        seed=settings.seed,
    )
    check_memory(history.observed, options)
    return Fit(history, fitting.fit(history.observed, options, progress), settings.seed)
