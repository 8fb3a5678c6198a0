"""What publishing less costs in recall, and what it saves in messages and time."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.streams import load
from benchmarks.tables import show
from streamdeen.evaluation.backtest import steps
from streamdeen.forecast import accuracy
from streamdeen.forecast.lists import no_forecast
from streamdeen.settings import Settings
from streamdeen.stream.events import Events

STREAMS = {"collegemsg": "1d", "bitcoin_otc": "30d"}
CHOICES: dict[str, dict[str, Any]] = {
    "all": {},
    "--publish changed": {"publish": "changed"},
    "--quiet-after 10": {"quiet_after": 10},
    "--max-sources 500": {"max_sources": 500},
}


def run(data: Path) -> None:
    rows = []
    for name, window in STREAMS.items():
        events = load(data, name)
        for choice, changes in CHOICES.items():
            figures = measure(events, Settings(window=window, directed=True, **changes))
            rows.append([f"{name}, {window}", choice, *figures])
    show(
        "Directed. Recall / new-link recall, by streamdeen's own score, "
        "and with each vertex judged by its last message.",
        ["stream", "setting", "own score", "by its last message", "messages", "seconds"],
        rows,
    )


def measure(events: Events, settings: Settings) -> list[str]:
    """Return the two kinds of recall, the mean messages of a forecast, and the time in all."""
    messages: list[int] = []
    published, by_held, held, seconds = [], [], no_forecast(), 0.0
    began = time.monotonic()
    for before, update, is_scored, _ in steps(events, settings, lambda _: None):
        seconds += (time.monotonic() - began) * bool(messages)  # the first window compiles
        if is_scored and update.stats.score and update.stats.happened:
            published.append(update.stats.score)
            by_held.append(accuracy.score_forecast(held, before.memory, update.stats.happened))
        latest = update.publication.forecast
        held = held.of_sources(np.setdiff1d(held.sources, latest.sources)).joined(latest)
        messages.append(len(update.publication.forecast.sources))
        began = time.monotonic()
    totals = map(accuracy.total_score, (published, by_held))
    recalls = [f"{each.recall or 0:.3f} / {each.new_recall or 0:.3f}" for each in totals]
    return [*recalls, f"{np.mean(messages):,.0f}", f"{seconds:.0f}"]
