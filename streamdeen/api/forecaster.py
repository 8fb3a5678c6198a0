"""`Forecaster`: online link prediction for events that are already in Python."""

import math
import os
import warnings
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamdeen.api.docstrings import lists_settings
from streamdeen.api.inputs import (
    EventReader,
    id_list,
    list_length,
    one_id,
    split_settings,
    with_argument_names,
)
from streamdeen.api.saving import StateHistory
from streamdeen.errors import EventsWarning, InputError, SettingsError
from streamdeen.forecast.live.partners import NextPartners
from streamdeen.ingest.files import ReadSettings
from streamdeen.ingest.files.pairs import pair_columns
from streamdeen.ingest.ignore_list import IgnoreList
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.queries import ForecastView
from streamdeen.pipeline.surprise_messages import surprise_messages
from streamdeen.pipeline.updater import REFUSALS, EventStatus, Update, Updater
from streamdeen.settings import ADJUSTABLE_SETTINGS, IgnoreSettings, Settings, validate
from streamdeen.stream.events import DEFAULT_NETWORK

_USE_ADD = (
    "`update` closes the window of its last event, so a stream that is cut inside a window gets "
    "other forecasts than it would whole. Use `add` for batches of a stream"
)


@lists_settings(Settings, IgnoreSettings, ReadSettings)
class Forecaster:
    """Online link prediction: learn from events window by window, and forecast the next window.

    Give it a stream in batches with `add`, or whole windows with `update`. Then ask `forecast` for
    each vertex's likeliest partners, `score` for the probability of any pair, or `explain` for the
    reasons. `memberships` gives each vertex's group. `save` and `load` carry it over a restart. The
    settings and the forecasts are those of `streamdeen replay`. A wrong setting raises
    `streamdeen.errors.SettingsError`.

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
        own, reading = split_settings({"window": window, **settings})
        ignoring = validate(IgnoreSettings, {"surprise_ignore": own.pop("surprise_ignore", None)})
        self._settings, self._ignored = (
            validate(Settings, own),
            IgnoreList(ignoring.surprise_ignore),
        )
        self._reader = EventReader(reading, self._settings.bipartite)
        self._updater, self._history = Updater(self._settings), StateHistory()
        self._views: dict[str, ForecastView] = {}
        self._closed_early: int | None = None
        """The start of the last window that `update` closed without being told that it was over."""

    @classmethod
    def load(cls, directory: str | os.PathLike[str], **settings: Any) -> Self:
        """Continue from the state that `save`, `streamdeen replay` or `streamdeen serve` left.

        It writes nothing, so a daemon may be using the directory. If that holds no state that can
        be read, it raises `streamdeen.errors.StateError`.

        Parameters
        ----------
        directory
            The state directory.
        **settings
            Changes to the saved settings. `live`, `top_k`, `publish`, `quiet_after`, the caps and
            the settings of surprises may change, and so may the options on reading events. Only
            `save` stores those options, so give them again if a command wrote the state last.
            `surprise_ignore` is never stored.
        """
        history = StateHistory()
        snapshot, reading = history.load(Path(directory))
        saved = snapshot.settings.model_dump()
        forecaster = cls(**reading | saved | settings)
        wanted = forecaster._settings
        for name in sorted(saved.keys() - ADJUSTABLE_SETTINGS):
            if saved[name] != getattr(wanted, name):
                raise SettingsError(
                    f"the state in {directory} was made with {name}={saved[name]!r}, which cannot "
                    "change: leave it out, or make a new Forecaster"
                )
        forecaster._updater = Updater.restore(snapshot._replace(settings=wanted))
        forecaster._history = history
        return forecaster

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the whole state, with the events of open windows, as one atomic checkpoint.

        `load`, `streamdeen replay` and `streamdeen serve` can each continue from it. It raises
        `streamdeen.errors.StateError` if a daemon or a running replay has the directory.

        Parameters
        ----------
        directory
            The state directory, which is made if it is missing.
        overwrite : default False
            Replace a state that this forecaster neither loaded nor saved, instead of raising.
        """
        snapshot = self._updater.snapshot()
        self._history.save(Path(directory), snapshot, self._reader.options, overwrite)

    def add(self, events: Any, **options: Any) -> list[dict[str, Any]]:
        """Take the next events of a stream, and close the windows that a later event has passed.

        The window of the last event stays open. So however a stream is cut into batches, the
        forecasts are those of `streamdeen replay`. Events that are too late to be folded in are
        left out, with a `streamdeen.errors.EventsWarning`. After an error, none of the batch has
        been taken.

        Parameters
        ----------
        events
            The path of a file or folder, a list of paths, a DataFrame, an Arrow table, a dict of
            columns or a list of dicts. The columns are `src`, `dst` and `time`, and optionally
            `weight` and `network`, or others that `columns` names. There may be no rows.
        **options
            Any of the constructor's options on reading events, such as `columns` or `bad_rows`,
            for this call only. A `timezone` given here applies to the times, not to the windows.

        Returns
        -------
        A `window` message for each new forecast, and so often none. It is a dict with the likeliest
        pairs, the expected number of new vertices, and the score of the previous forecast.
        """
        events, updater = self._reader.read(events, options), self._updater.copy()
        if not len(events):
            return []
        statuses, times = updater.add(events), events["time"].to_numpy()
        late = statuses == EventStatus.LATE
        _refuse_any(statuses[~late])
        _warn_of(late, f"were left out: {REFUSALS[EventStatus.LATE]}")
        if self._closed_early is not None:
            cut_off = self._settings.grid.starts(times) == self._closed_early
            _warn_of(cut_off & (statuses == EventStatus.FOLDED), f"came late. {_USE_ADD}")
        return self._advance(updater, times[-1])

    def update(
        self, events: Any, *, until: float | None = None, **options: Any
    ) -> list[dict[str, Any]]:
        """Learn from whole windows of events, close them, and forecast the next one.

        Events of a window that has already closed are folded in later, with a
        `streamdeen.errors.EventsWarning`. If any event is refused, for example because its window
        closed too long ago, a `StreamdeenError` says why, and none of the events is taken.

        Parameters
        ----------
        events
            The events, in any form that `add` takes.
        until : default None
            Close only the windows that end by this Unix time, and hold later events for a later
            call. If unset, every window closes, up to and including that of the last event.
        **options
            Options on reading events for this call only, as for `add`.

        Returns
        -------
        A `window` message for each new forecast, as for `add`.
        """
        if until is not None and not math.isfinite(until):
            raise InputError(f"until is {until}, and should be a Unix time in seconds")
        events, grid = self._reader.read(events, options), self._settings.grid
        closed_early = self._closed_early
        if until is None:
            if not len(events):
                return []
            closed_early = grid.start_of(events["time"][-1].as_py())
            until = grid.end_of(closed_early)
        updater = self._updater.copy()
        statuses = updater.add(events)
        _refuse_any(statuses)
        _warn_of(statuses == EventStatus.FOLDED, f"came after their window had closed. {_USE_ADD}")
        windows = self._advance(updater, until)
        self._closed_early = closed_early
        return windows

    def forecast(self, network: str = DEFAULT_NETWORK) -> list[dict[str, Any]]:
        """Return the forecast for the next window, as a `links` message for each vertex.

        The lists that `publish` left out are ranked now. With `quiet_after`, the vertices that are
        quiet have none, though `links` and `score` still take them.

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
        return self._view(network).links_messages()

    def forecast_table(self, network: str = DEFAULT_NETWORK) -> pa.Table:
        """Return the same forecast as an Arrow table, which is far cheaper for a large network.

        Parameters
        ----------
        network : default 'default'
            The name of the network, if the events have a `network` column.

        Returns
        -------
        A row for each partner in each list. The columns are `network`, `window_start`,
        `window_end`, `src`, `community`, `list`, `rank`, `dst` and `p`. `list` is "links" or
        "new_links", and `rank` counts from 1 within it.
        """
        return self._view(network).links_table()

    def links(
        self, src: Any, k: int | None = None, exclude: Any = (), network: str = DEFAULT_NETWORK
    ) -> dict[str, Any]:
        """Return one vertex's `links` message for the next window, with lists of any length.

        Parameters
        ----------
        src
            The id of a vertex that was seen in a window that has closed.
        k : default None
            The length of each list. If unset, it is `top_k`.
        exclude : default ()
            Ids to leave out.
        network : default 'default'
            The name of the network, if the events have a `network` column.
        """
        view, vertex = self._view(network), one_id(src)
        length = self._settings.top_k if k is None else list_length(k)
        if not (message := view.links_message(vertex, length, id_list(exclude))):
            raise InputError(f"{vertex!r} has no links: {view.why_no_links(vertex)}")
        return message

    def sources(
        self, dst: Any, k: int | None = None, exclude: Any = (), network: str = DEFAULT_NETWORK
    ) -> list[dict[str, Any]]:
        """Return the vertices that are likeliest to reach a target in the next window.

        Parameters
        ----------
        dst
            The id of a target that was seen in a window that has closed.
        k, exclude, network
            As for `links`.

        Returns
        -------
        A list of dicts, the likeliest first. Each has an id, `src`, and a probability, `p`.
        """
        vertex, length = one_id(dst), None if k is None else list_length(k)
        if not (message := self._view(network).sources_message(vertex, length, id_list(exclude))):
            raise InputError(f"no window that has closed has {vertex!r} as a target")
        return list(message["sources"])

    def score(self, src: Any, dst: Any, network: str = DEFAULT_NETWORK) -> np.ndarray:
        """Return each pair's probability of at least one event in the next window.

        For a pair that the forecast lists, it rounds to the value there. An id that has not been
        seen is scored as a vertex that is yet to appear, from the model's prior for new vertices.
        A pair of a vertex with itself scores zero.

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
        return self._view(network).unrounded_score(pair_columns(src, dst))

    def score_next(
        self, src: Any, dst: Any, at: float | None = None, network: str = DEFAULT_NETWORK
    ) -> np.ndarray:
        """Return for each pair the probability that the next event of src is with dst.

        It needs `live`, and counts every event added so far, those of open windows too. Either id
        may be unknown. Over all known targets a source's probabilities add up to at most 1, and the
        rest is for new vertices.

        Parameters
        ----------
        src, dst
            Two equally long sequences of ids. Pair i is (src[i], dst[i]).
        at : default None
            The Unix time at which that event comes. If unset, it is that of the latest event.
        network : default 'default'
            The name of the network, if the events have a `network` column.

        Returns
        -------
        A NumPy array with one probability for each pair.
        """
        return self._live(network, at).score(pair_columns(src, dst), at)

    def next_partners(
        self,
        src: Any,
        k: int = 10,
        at: float | None = None,
        new: bool = False,
        exclude: Any = (),
        network: str = DEFAULT_NETWORK,
    ) -> list[dict[str, Any]]:
        """Return the vertices that the next event of src is likeliest to be with.

        It needs `live`, and counts every event added so far. An unknown src gets a list too.

        Parameters
        ----------
        src
            The id of one vertex.
        k : default 10
            How many partners to list.
        at, network
            As for `score_next`.
        new : default False
            List only vertices that src has never met.
        exclude : default ()
            Ids to leave out. The probabilities of the others stay as they are.

        Returns
        -------
        A list of dicts, the likeliest first. Each has an id, `dst`, and a probability, `p`.
        """
        partners = self._live(network, at)
        return partners.lists([one_id(src)], list_length(k), at, bool(new), id_list(exclude))[0]

    def explain(
        self,
        src: Any,
        dst: Any,
        network: str = DEFAULT_NETWORK,
        *,
        next: bool = False,
        at: float | None = None,
    ) -> list[list[dict[str, Any]]]:
        """Return the few features that moved each pair's probability most, largest first.

        Parameters
        ----------
        src, dst, network
            The pairs, as for `score`.
        next : default False
            Explain the probabilities of `score_next`, and not those of the window.
        at : default None
            With `next`, as for `score_next`.

        Returns
        -------
        A list of reasons for each pair. A reason is a dict with the name of a `feature`, its
        `direction`, its `effect` on the log-odds beside a typical candidate, and a `text`.
        """
        if next:
            return self._live(network, at).explain(pair_columns(src, dst), at)
        return self._view(network).explain(pair_columns(src, dst))

    def memberships(self, network: str = DEFAULT_NETWORK) -> pa.Table:
        """Return each vertex's group, and its share in each of the model's communities.

        Parameters
        ----------
        network : default 'default'
            The name of the network, if the events have a `network` column.

        Returns
        -------
        An Arrow table with a row for each vertex and community, and the columns of
        `Fit.memberships`. `window_start` is that of the forecast. `group` is the same in all the
        rows of a vertex. A bipartite network also has `side`, which is "src" or "dst".
        """
        return self._view(network).groups.memberships()

    def _advance(self, updater: Updater, until: float) -> list[dict[str, Any]]:
        """Close windows in a copy of the updater, and keep the copy only if nothing fails."""
        updater.alarms.ignore(self._ignored.ids())
        windows = [self._window_message(update) for update in updater.advance(until)]
        self._updater = updater
        for each in windows:
            self._views.pop(each["network"], None)
        return windows

    def _window_message(self, update: Update) -> dict[str, Any]:
        message = window_message(update, self._settings)
        if self._settings.surprise_rate is not None:
            message["surprises"] = surprise_messages(
                update.name, update.stats.surprises, self._settings
            )
        return message

    def _live(self, name: str, at: float | None) -> NextPartners:
        """Return the network's live layer, or raise an error if it cannot answer for `at`."""
        if not self._settings.live:
            raise SettingsError("the next partner needs live=True, in the constructor or in `load`")
        if at is not None and not (isinstance(at, Real) and math.isfinite(at)):
            raise InputError(f"at is {at!r}, and should be a Unix time in seconds")
        return self._updater.next_partners(name)

    def _view(self, name: str) -> ForecastView:
        """Return the network's forecast, or raise `InputError` if it has none yet."""
        if name not in self._views:
            network = self._updater.networks.get(name)
            if network is None or network.start is None:
                raise InputError(f"no window of the network {name!r} has closed yet")
            working_set = self._updater.working_set(name)
            self._views[name] = ForecastView(name, network, self._settings, working_set)
        return self._views[name]


def _refuse_any(statuses: np.ndarray) -> None:
    """Raise `InputError` if any event has a status that refuses it."""
    for status, reason in REFUSALS.items():
        if count := (statuses == status).sum():
            advice = f". {_USE_ADD}" * (status == EventStatus.LATE)
            raise InputError(
                f"{count:,} events cannot be taken: {with_argument_names(reason)}{advice}"
            )


def _warn_of(marked: np.ndarray, fate: str) -> None:
    """Warn the user's code of the events that a mask marks, if there are any."""
    if count := marked.sum():
        warnings.warn(f"{count:,} events {fate}", EventsWarning, stacklevel=3)
