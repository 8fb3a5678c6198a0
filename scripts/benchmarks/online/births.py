"""`expected_new_vertices` and its interval, beside repeating the last count."""

from pathlib import Path

import numpy as np

from benchmarks.streams import DAY, load, updates
from benchmarks.tables import show
from streamdeen.settings import Settings, format_duration

STREAMS = {"collegemsg": 7 * DAY, "bitcoin_otc": 30 * DAY, "mathoverflow": 30 * DAY}


def run(data: Path) -> None:
    rows = []
    for name, width in STREAMS.items():
        settings = Settings(window=width, scorer="model", max_sources=1)  # no links are needed
        windows = [
            (
                stats.new_vertices,
                publication.newcomers.advice[-1],
                publication.newcomers.expected,
                *publication.newcomers.interval,
            )
            for _, publication, stats in updates(load(data, name), settings)
            if stats.events
        ]
        (last, model, ours, low, high), count = np.transpose(windows[:-1]), np.array(windows)[1:, 0]
        errors = (f"{np.abs(each - count).mean():.1f}" for each in (ours, last, model))
        covered = np.mean((low <= count) & (count <= high))
        rows.append([name, format_duration(width), *errors, f"{covered:.0%}"])
    heads = [
        "stream",
        "window",
        "published",
        "last count",
        "birth chain alone",
        "90% interval covers",
    ]
    show("Mean absolute error in new vertices, over every window but the first.", heads, rows)
