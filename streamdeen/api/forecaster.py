"""`Forecaster`: online link prediction for events that are already in Python."""

import math
import re
from typing import Any

import numpy as np
import pyarrow.compute as pc

from streamdeen.api.docstrings import lists_settings
from streamdeen.api.inputs import EventReader
from streamdeen.arrays.resources import one_blas_thread
from streamdeen.errors import InputError
from streamdeen.files import ReadSettings
from streamdeen.files.pairs import pair_columns
from streamdeen.model import online
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import REFUSALS, Update, Updater
from streamdeen.settings import Settings, validate
from streamdeen.stream.events import DEFAULT_NETWORK
from streamdeen.stream.pairs import mark_sides

_UNSEEN = -1
"""The vertex number given to an id that has not been seen."""


@lists_settings(Settings, ReadSettings)
class Forecaster:
    """Online link prediction: learn from events window by window, and forecast the next window.

    Give it events with `update`. Then ask `forecast` for each vertex's likeliest partners, or
    `score` for the probability of any pair. The settings and the forecasts are those of `streamdeen
    replay`. A wrong setting raises `streamdeen.errors.SettingsError`.

    Parameters
    ----------
    {settings}

    Examples
    --------
    >>> import streamdeen
    >>> forecaster = streamdeen.Forecaster(window="1h", communities=4, lag=3)
    >>> windows = forecaster.update({
    ...     "src": ["ana", "cy"] * 6,
    ...     "dst": ["bo", "di"] * 6,
    ...     "time": [1709280000 + 1800 * step for step in range(12)],
    ... })
    >>> len(windows)
    6
    >>> [(each["src"], each["links"][0]["dst"]) for each in forecaster.forecast()]
    [('ana', 'bo'), ('bo', 'ana'), ('cy', 'di'), ('di', 'cy')]
    >>> (forecaster.score(["ana", "ana"], ["bo", "cy"]) > 0.5).tolist()
    [True, False]
    """

    def __init__(self, window: str | int, **settings: Any) -> None:
        reading = {k: v for k, v in settings.items() if k in ReadSettings.model_fields}
        own = {k: v for k, v in settings.items() if k in Settings.model_fields or k not in reading}
        self._settings = validate(Settings, {"window": window, **own})
        self._reader = EventReader(reading, self._settings.bipartite)
        self._updater = Updater(self._settings)
        self._latest: dict[str, Update] = {}

    def update(
        self, events: Any, *, until: float | None = None, **options: Any
    ) -> list[dict[str, Any]]:
        """Learn from events, close the windows that they complete, and forecast the next one.

        If any event is refused, for example because its window closed too long ago, a
        `StreamdeenError` says why, and none of the events is taken.

        Parameters
        ----------
        events
            The path of a file or folder, a list of paths, a DataFrame, an Arrow table, a dict of
            columns or a list of dicts. The columns are `src`, `dst` and `time`, and optionally
            `weight` and `network`, or others that `columns` names. There may be no rows.
        until : default None
            Close only the windows that end by this Unix time, and hold later events for a later
            call. If unset, every window closes, up to and including that of the last event.
        **options
            Any of the constructor's options on reading events, such as `columns` or `bad_rows`,
            for this call only. A `timezone` given here applies to the times, not to the windows.

        Returns
        -------
        A `window` message for each new forecast. It is a dict with the likeliest pairs, the
        expected number of new vertices, and the score of the previous forecast.
        """
        if until is not None and not math.isfinite(until):
            raise InputError(f"until is {until}, and should be a Unix time in seconds")
        events, grid = self._reader.read(events, options), self._settings.grid
        if until is None:
            if not len(events):
                return []
            until = grid.end_of(grid.start_of(events["time"][-1].as_py()))
        # Work on a copy of the state, so that a failure leaves the forecaster as it was.
        updater = self._updater.copy()
        statuses = updater.add(events)
        for status, reason in REFUSALS.items():
            if count := (statuses == status).sum():
                reason = re.sub(r"--([\w-]+)", lambda flag: flag[1].replace("-", "_"), reason)
                raise InputError(f"{count:,} events cannot be taken: {reason}")
        windows, latest = [], {}
        for update in updater.advance(until):
            windows.append(messages.window_message(update, self._settings))
            latest[update.name] = update
        self._updater, self._latest = updater, self._latest | latest
        return windows

    def forecast(self, network: str = DEFAULT_NETWORK) -> list[dict[str, Any]]:
        """Return the forecast for the next window, as a `links` message for each vertex.

        With `quiet_after`, the vertices that are quiet have none. `score` still takes them.

        Parameters
        ----------
        network : default 'default'
            The name of the network, if the events have a `network` column.

        Returns
        -------
        A list of dicts. In each, `src` is the vertex, `links` are its likeliest partners, and
        `new_links` are the likeliest of those it has never met. A partner has an id, `dst`, and a
        probability, `p`.
        """
        return messages.links_messages(self._latest_update(network), self._settings)

    @one_blas_thread()
    def score(self, src: Any, dst: Any, network: str = DEFAULT_NETWORK) -> np.ndarray:
        """Return each pair's probability of at least one event in the next window.

        An id that has not been seen is scored as a vertex that is yet to appear, from the model's
        prior for new vertices. A pair of a vertex with itself scores zero.

        Parameters
        ----------
        src, dst
            Two equally long sequences of ids. Pair i is (src[i], dst[i]).
        network : default 'default'
            The name of the network, if the events have a `network` column.

        Returns
        -------
        A NumPy array with one probability for each pair.
        """
        state, pairs = (
            self._updater.network(self._latest_update(network).name),
            pair_columns(src, dst),
        )
        if self._settings.bipartite:
            pairs = mark_sides(pairs)
        src_numbers, dst_numbers = (
            pc.index_in(ids, state.ids).fill_null(_UNSEEN).to_numpy() for ids in pairs.columns
        )
        p, known = np.zeros(len(pairs)), (src_numbers != _UNSEEN) & (dst_numbers != _UNSEEN)
        if known.any():
            working_set = self._updater.working_set(network)
            p[known] = working_set.score_pairs(src_numbers[known], dst_numbers[known])
        if not known.all():
            predictive = online.predictive_distribution(state.model).with_unseen_vertex()
            rates = predictive.rate(src_numbers[~known], dst_numbers[~known])
            p[~known] = -np.expm1(-rates, dtype=np.float64)
        return np.where(pc.equal(*pairs.columns), 0.0, p)

    def _latest_update(self, network: str) -> Update:
        """Return the network's latest update, or raise `InputError` if it has no forecast yet."""
        if network not in self._latest:
            raise InputError(f"no window of the network {network!r} has closed yet")
        return self._latest[network]
