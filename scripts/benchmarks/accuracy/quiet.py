"""What `--quiet-after` costs in recall, and what it saves in messages and time."""

import time
from pathlib import Path

import numpy as np

from benchmarks.streams import load
from benchmarks.tables import show
from streamdeen.evaluation.backtest import steps
from streamdeen.forecast import accuracy
from streamdeen.forecast.lists import Forecast, Links, no_forecast
from streamdeen.settings import Settings
from streamdeen.stream.events import Events

STREAMS = {"collegemsg": "1d", "bitcoin_otc": "30d"}
VALUES = (None, 30, 10)


def run(data: Path) -> None:
    rows = []
    for name, window in STREAMS.items():
        events = load(data, name)
        for value in VALUES:
            figures = measure(events, Settings(window=window, directed=True, quiet_after=value))
            rows.append([f"{name}, {window}", str(value or "unset"), *figures])
    show(
        "Directed. Recall / new-link recall, where a quiet vertex that wakes counts as a miss, "
        "and where it is judged by its last message.",
        ["stream", "--quiet-after", "as a miss", "by its last message", "messages", "seconds"],
        rows,
    )


def measure(events: Events, settings: Settings) -> list[str]:
    """Return the two kinds of recall, the mean messages of a forecast, and the time in all."""
    messages: list[int] = []
    published, by_held, held, seconds = [], [], no_forecast(), 0.0
    began = time.monotonic()
    for before, update, is_scored in steps(events, settings, lambda _: None):
        seconds += (time.monotonic() - began) * bool(messages)  # the first window compiles
        if is_scored and update.stats.score and update.stats.happened:
            published.append(update.stats.score)
            by_held.append(accuracy.score_forecast(held, before.memory, update.stats.happened))
        held = _compacted(held, update.publication.forecast)
        messages.append(len(update.publication.forecast.sources))
        began = time.monotonic()
    totals = map(accuracy.total_score, (published, by_held))
    recalls = [f"{each.recall or 0:.3f} / {each.new_recall or 0:.3f}" for each in totals]
    return [*recalls, f"{np.mean(messages):,.0f}", f"{seconds:.0f}"]


def _compacted(held: Forecast, latest: Forecast) -> Forecast:
    """Return each source's last lists, as a compacted topic holds them."""

    def merged(old: Links, new: Links) -> Links:
        kept = old.take(~np.isin(old.src, latest.sources))
        return Links(*map(np.append, kept, new))

    return Forecast(np.union1d(held.sources, latest.sources), *map(merged, held[1:], latest[1:]))
