"""The online forecaster, for events that are already in Python."""

import json
import math
from typing import Any

import numpy as np
import pyarrow.compute as pc

from streamdeen.api.inputs import as_events
from streamdeen.errors import InputError
from streamdeen.files.pairs import pair_columns
from streamdeen.pipeline import messages
from streamdeen.pipeline.state import predictor_for
from streamdeen.pipeline.updater import REFUSALS, Update, Updater
from streamdeen.settings import Settings, validate
from streamdeen.stream.events import DEFAULT_NETWORK
from streamdeen.stream.pairs import mark_sides

_STRANGER = -1


class Forecaster:
    """Takes the settings of `streamdeen replay`, with underscores, and gives its forecasts."""

    def __init__(self, window: str | int, **settings: Any) -> None:
        self._settings = validate(Settings, {"window": window, **settings})
        self._updater = Updater(self._settings)
        self._latest: dict[str, Update] = {}

    def update(self, events: Any, *, until: float | None = None) -> list[dict[str, Any]]:
        """Take events as `fit` does, close windows, and return their `window` messages.

        Windows close through that of the last event, or as far as the Unix time `until`. If any
        event is refused, `StreamdeenError` says why and none is taken.
        """
        events, updater = as_events(events), Updater.restore(self._updater.snapshot())
        if until is not None and not math.isfinite(until):
            raise InputError(f"until is {until}, and should be a Unix time in seconds")
        statuses = updater.add(events)
        for status, reason in REFUSALS.items():
            if count := (statuses == status).sum():
                raise InputError(f"{count:,} events cannot be taken: {reason}")
        windows, latest = [], {}
        last = events["time"][-1].as_py()
        for update in updater.advance(last + self._settings.window if until is None else until):
            windows.append(messages.window_message(update, self._settings))
            latest[update.name] = update
        self._updater, self._latest = updater, self._latest | latest
        return windows

    def forecast(self, network: str = DEFAULT_NETWORK) -> list[dict[str, Any]]:
        """The `links` messages for the next window."""
        lines = messages.json_lines(self._update_of(network), self._settings).splitlines()
        return [json.loads(line) for line in lines[:-1]]

    def score(self, src: Any, dst: Any, network: str = DEFAULT_NETWORK) -> np.ndarray:
        """For each pair of two columns of ids, the probability of an event in the next window.

        An id that was never seen is answered from the birth prior. A self-loop scores zero.
        """
        state, pairs = self._updater.network(self._update_of(network).name), pair_columns(src, dst)
        if self._settings.bipartite:
            pairs = mark_sides(pairs)
        first, second = (
            pc.index_in(ids, state.ids).fill_null(_STRANGER).to_numpy() for ids in pairs.columns
        )
        method = predictor_for(state, self._settings)
        p = -np.expm1(-method.predictive.with_unseen_vertex().rate(first, second), dtype=np.float64)
        if (known := (first != _STRANGER) & (second != _STRANGER)).any():
            p[known] = method.score_pairs(first[known], second[known])
        return np.where(pc.equal(*pairs.columns), 0.0, p)

    def _update_of(self, network: str) -> Update:
        if network not in self._latest:
            raise InputError(f"no window of the network {network!r} has closed yet")
        return self._latest[network]
