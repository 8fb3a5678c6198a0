"""`fit` and its result, `Fit`: batch inference over a whole history of events.

This module turns ids and times into the vertex numbers and slots that `streamdeen.model.batch`
works with, checks that the fit has room in memory, and turns the results back into tables.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.docstrings import lists_settings
from streamdeen.api.fit_settings import FitSettings
from streamdeen.api.inputs import EventReader
from streamdeen.arrays.resources import one_blas_thread
from streamdeen.errors import InputError, StreamdeenError
from streamdeen.ingest.fields import flag, naming_arguments
from streamdeen.ingest.files import ReadSettings
from streamdeen.ingest.files.pairs import pair_columns
from streamdeen.model.batch import fitting, predictive
from streamdeen.model.batch.fitting import bytes_needed
from streamdeen.model.batch.types import BatchOptions, Observed, observe
from streamdeen.settings import validate
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import distinct_pairs, folded_pairs, number_vertices
from streamdeen.stream.windows import WindowGrid

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MAX_BYTES = 256 * 2**30
"""The size of the largest fit allowed. Beyond it, the model's 32-bit row numbers could overflow."""


class History(NamedTuple):
    """One network's events, cut into slots. A slot is a window that has events."""

    ids: pa.Array  # The id of each vertex number: [vertex]
    starts: np.ndarray  # The start of each slot's window, in Unix seconds: [slot]
    observed: Observed  # The numbered edges of every slot, as the model takes them.


class Fit:
    """A model fitted to a whole history. Only `streamdeen.fit` makes one.

    Its tables are `pyarrow.Table`s, which `to_pandas()` converts. In each, `window_start` is in
    Unix seconds, and communities are numbered from 0.

    Methods
    -------
    score(src, dst)
        The probability of an event in the last window, for any pairs.
    edges()
        A table of the pairs that met in each window, with the community of each.
    memberships()
        A table of how much each vertex belonged to each community in each window.
    births()
        A table of the new vertices in each window, with the rate at which they arrived.

    Examples
    --------
    >>> import streamdeen
    >>> events = {"src": ["ana", "cy"] * 6, "dst": ["bo", "di"] * 6, "time": list(range(12))}
    >>> fit = streamdeen.fit(events, window=2, communities=2)
    >>> fit.edges().column_names
    ['window_start', 'src', 'dst', 'community', 'p']
    >>> fit.births()["new_vertices"].to_pylist()
    [4, 0, 0, 0, 0, 0]
    """

    def __init__(
        self, history: History, fitted: fitting.Fitted, seed: int, fold_case: bool = False
    ) -> None:
        self._ids, self._starts, self._observed = history
        self._fitted, self._seed, self._fold_case = fitted, seed, fold_case

    def __repr__(self) -> str:
        return (
            f"<Fit of {len(self._ids):,} vertices in {len(self._starts):,} windows, "
            f"with {self._fitted.responsibilities.shape[1]} communities>"
        )

    @one_blas_thread()
    def score(self, src: Any, dst: Any) -> np.ndarray:
        """Return each pair's probability of an event in the last window, were it drawn again.

        The fit has seen that window, so this fills in missing links and is not a forecast. An id
        that has not been seen is scored from the model's prior for new vertices. A pair of a vertex
        with itself scores zero.

        Parameters
        ----------
        src, dst
            Two equally long sequences of ids. Pair i is (src[i], dst[i]).

        Returns
        -------
        A NumPy array with one probability for each pair.
        """
        pairs = pair_columns(src, dst)
        pairs = folded_pairs(pairs) if self._fold_case else pairs
        ends = (
            pc.index_in(ids, self._ids).fill_null(predictive.UNSEEN).to_numpy()
            for ids in pairs.columns
        )
        p = predictive.edge_probabilities(self._fitted, next(ends), next(ends), self._seed)
        return np.where(pc.equal(*pairs.columns), 0.0, p)

    def edges(self) -> pa.Table:
        """Return a table with a row for each distinct pair of each window.

        Columns
        -------
        window_start, src, dst
            The window and the pair.
        community, p
            The community that most likely produced the edge, and the probability that it did.
        """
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
        """Return a table with a row for each window, vertex seen by then, and community.

        Columns
        -------
        window_start, vertex, community
            What the row describes.
        membership, sd
            The posterior mean and standard deviation of the share of the vertex's edges that are
            in the community.
        """
        return pa.concat_tables(map(self._memberships_in, range(len(self._starts))))

    def _memberships_in(self, slot: int) -> pa.Table:
        """Return the rows of `memberships` for one slot."""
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
        """Return a table with a row for each window that has events.

        The model draws a number of potential vertices in each window, of which only those that get
        an event are seen.

        Columns
        -------
        window_start
            The window.
        new_vertices
            The number of vertices whose first event is in the window.
        unseen
            The expected number of potential vertices that got no event.
        log_rate, log_rate_sd
            The posterior mean and standard deviation of the log of the rate of potential
            vertices, seen and unseen together.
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


@lists_settings(FitSettings, ReadSettings)
def fit(
    events: Any,
    *,
    window: str | int,
    origin: str | int = 0,
    timezone: str = "UTC",
    communities: int = 8,
    dynamics: Literal["attas", "rw"] = "rw",
    directed: bool = False,
    seed: int = 0,
    restarts: int = 5,
    steps: int | None = None,
    fold_case: bool = False,
    **options: Any,
) -> Fit:
    """Fit the model to a whole history of events at once.

    Use this to study the past: the communities of a network, how its vertices moved between them,
    and which pairs were likely in the last window. To forecast, use `Forecaster`. The settings are
    those of the command `streamdeen fit`.

    Parameters
    ----------
    events : required
        The path of a file or folder, a list of paths, a DataFrame, an Arrow table, a dict of
        columns or a list of dicts. The columns are `src`, `dst` and `time`, and optionally
        `weight`, or others that `columns` names. All events must be of one network.
    {settings}

    Returns
    -------
    A `Fit`.

    Raises
    ------
    streamdeen.errors.StreamdeenError
        If a setting is wrong, the events cannot be used, or the fit diverges or is too large.

    Examples
    --------
    >>> import streamdeen
    >>> events = {
    ...     "src": ["ana", "cy"] * 6,
    ...     "dst": ["bo", "di"] * 6,
    ...     "time": [1709280000 + 1800 * step for step in range(12)],
    ... }
    >>> streamdeen.fit(events, window="1h", communities=2)
    <Fit of 4 vertices in 6 windows, with 2 communities>
    """
    given = {
        "window": window,
        "origin": origin,
        "timezone": timezone,
        "communities": communities,
        "dynamics": dynamics,
        "directed": directed,
        "seed": seed,
        "restarts": restarts,
        "steps": steps,
        "fold_case": fold_case,
    }
    settings = validate(FitSettings, given)
    events = EventReader({"timezone": timezone, "fold_case": fold_case, **options}).read(events, {})
    with naming_arguments():
        return fit_events(events, settings)


@one_blas_thread()
def fit_events(
    events: Events, settings: FitSettings, progress: Callable[[float], None] = lambda _: None
) -> Fit:
    """Fit events that have been read already. `progress` is called with the fraction done."""
    history = cut_into_slots(events, settings.grid, directed=settings.directed)
    options = BatchOptions(
        communities=settings.communities,
        attention=settings.dynamics == "attas",
        directed=settings.directed,
        restarts=settings.restarts,
        steps=settings.steps,
        seed=settings.seed,
    )
    check_memory(history.observed, options)
    return Fit(
        history, fitting.fit(history.observed, options, progress), settings.seed, settings.fold_case
    )


def cut_into_slots(events: Events, grid: WindowGrid, *, directed: bool) -> History:
    """Number the vertices, and group the events into each slot's distinct pairs.

    Self-loops and events of weight zero are left out. It is an `InputError` if nothing remains, or
    if the events belong to more than one network.
    """
    if not len(events):
        raise InputError("there is nothing to fit: there are no events")
    if len(networks := pc.unique(events["network"])) > 1:
        raise InputError(
            f"a fit takes one network, but the events name {len(networks):,}, such as "
            f"{networks[0].as_py()!r} and {networks[1].as_py()!r}; fit each on its own, or "
            f"all as one with {flag('network_column', 'none')}"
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


def check_memory(observed: Observed, options: BatchOptions) -> None:
    """Refuse a fit that needs too much memory, which the kernel would kill with no explanation."""
    needed, limit = bytes_needed(observed, options), memory_limit()
    if needed > limit:
        raise StreamdeenError(
            f"a fit of {len(observed.newcomers):,} windows, {len(observed.born):,} vertices and "
            f"{options.communities} communities needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and there is {limit / 2**30:,.1f}; take a wider window or fewer communities, or "
            "use `streamdeen replay`"
        )


def memory_limit() -> int:
    """Return the bytes that a fit may use: the machine's memory, or its container's if less."""
    limits = [_MAX_BYTES]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
