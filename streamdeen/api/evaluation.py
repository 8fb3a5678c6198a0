"""`evaluate`: a backtest of events that are already in Python."""

import warnings
from typing import Any

from streamdeen.api.docstrings import lists_settings
from streamdeen.api.inputs import EventReader, split_settings, with_argument_names
from streamdeen.arrays.resources import one_blas_thread
from streamdeen.errors import EventsWarning, InputError
from streamdeen.evaluation.backtest import Backtest, scored_windows
from streamdeen.ingest.files import ReadSettings
from streamdeen.settings import Settings, validate
from streamdeen.stream.windows import window_warning


@lists_settings(Settings, ReadSettings)
def evaluate(events: Any, window: str | int, **settings: Any) -> dict[str, Any]:
    """Measure how well past events would have been forecast, beside simple baselines.

    Each window is forecast from those before it, and the first quarter of them is not scored.

    Parameters
    ----------
    events
        The events, in any form that `Forecaster.add` takes.
    {settings}

    Returns
    -------
    What `streamdeen evaluate --output` writes: the numbers of `windows`, `pairs` and `new_pairs`
    that were scored, the `unseen_pairs` that were not, `top_k`, and under `methods` the metrics of
    each method by its name. With `live`, `next_score` says how the next partners were ranked.

    Examples
    --------
    >>> import streamdeen
    >>> figures = streamdeen.evaluate(
    ...     {"src": ["ana", "cy"] * 4, "dst": ["bo", "di"] * 4, "time": range(0, 14400, 1800)},
    ...     window="1h", communities=4, lag=3,
    ... )
    >>> figures["windows"], figures["methods"]["blend"]["recall"]
    (3, 1.0)
    """
    own, reading = split_settings({"window": window, **settings})
    checked = validate(Settings, own)
    events = EventReader(reading, checked.bipartite).read(events, {})
    if not len(events):
        raise InputError("there are no events to evaluate")
    if doubt := window_warning(events, checked.grid):
        warnings.warn(with_argument_names(doubt.removeprefix("Warning: ")), EventsWarning, 2)
    backtest = Backtest(checked)
    try:
        with one_blas_thread():
            for before, update in scored_windows(events, checked):
                backtest.add(before, update)
    except InputError as error:
        raise InputError(with_argument_names(str(error))) from None
    return backtest.figures()
