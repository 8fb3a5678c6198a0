"""Do the groups agree with real labels and planted ones, follow a change, and cost little?

Without --data, only the parts on planted groups run.
"""

import csv
import math
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.groups.agreement import Scores, scores
from benchmarks.groups.planted import WIDTH, Change, Plan, stream
from benchmarks.streams import DAY, HOUR, load, run_parts
from benchmarks.tables import show
from streamdeen.cli import startup
from streamdeen.forecast.groups import tracking
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import Settings, format_duration
from streamdeen.stream.events import Events

_SEEDS = range(100, 103)
_STEADY = [
    *(Plan(3, 100, 2, 0.3), Plan(5, 200, 1, 0.5), Plan(12, 40, 4, 0.5)),
    *(Plan(40, 20, 2, 0.3), Plan(100, 15, 2, 0.2), Plan(300, 10, 3, 0.2)),
]
_WINDOWS_AFTER: dict[Change, int] = {"move": 5, "merge": 5, "split": 10, "birth": 10}
_CHANGING = [
    Plan(*shape, change=change, after=after)
    for change, after in _WINDOWS_AFTER.items()
    for shape in ((3, 60, 4, 0.2), (12, 30, 2, 0.2), (12, 30, 8, 0.3), (300, 10, 4, 0.2))
]


def labelled(data: Path) -> None:
    rows = []
    for path in sorted(data.glob("*.labels.csv")):
        with path.open() as file:
            truth = {row["vertex"]: row["label"] for row in csv.DictReader(file)}
        events = load(data, name := path.name.removesuffix(".labels.csv"))
        is_snapshots = len(np.unique(events["time"].to_numpy())) < 100
        for window in (DAY,) if is_snapshots else (600, HOUR, 4 * HOUR, DAY):
            found, moved = scores(events, truth, window)
            rows.append([name, format_duration(window), *_cells(found), f"{moved:.1%}"])
    show("NMI and adjusted Rand with real labels.", ["stream", "window", *found, "moved"], rows)


def planted(plans: list[Plan], recent: tuple[int, ...]) -> None:
    rows = []
    for plan in plans:
        runs, moved = zip(*(scores(*stream(plan, x), WIDTH, recent) for x in _SEEDS), strict=True)
        found = {name: np.mean([each[name] for each in runs], axis=0) for name in runs[0]}
        shape = f"{plan.groups} of {plan.size}", f"{plan.degree:g}", f"{plan.noise:.0%}"
        rows.append([plan.change or "none", *shape, *_cells(found), f"{np.mean(moved):.1%}"])
    heads = ["change", "planted", "events", "noise", *found, "moved"]
    show(f"NMI and adjusted Rand, as means over {len(_SEEDS)} streams.", heads, rows)


def cost(data: Path) -> None:
    startup.for_forecasting()
    large, truth = stream(Plan(5000, 20, 4, 0.2, windows=16), 0)
    cases = {
        "enron, 7d": (load(data, "enron"), Settings(window=7 * DAY)),
        "sp_workplace2015, 1h": (load(data, "sp_workplace2015"), Settings(window=HOUR)),
        "digg_replies, 1d": (load(data, "digg_replies"), Settings(window=DAY, directed=True)),
        "mathoverflow, 7d, none": (
            load(data, "mathoverflow"),
            Settings(window=7 * DAY, directed=True, publish="none"),
        ),
        f"5,000 planted groups, {len(truth):,} vertices": (large, Settings(window=WIDTH)),
    }
    rows = [[name, *_timed(*case)] for name, case in cases.items()]
    heads = ["stream", "ms for groups", "ms for the rest", "added", "groups", "recall"]
    show("The mean time of a window, in the second half of a stream.", heads, rows)


def _timed(events: Events, settings: Settings) -> list[str]:
    own, whole, counts, observe = [], [], [], tracking.observe

    def timed_observe(*arguments: Any) -> Any:
        began = time.perf_counter()
        groups = observe(*arguments)
        own.append(time.perf_counter() - began)
        return groups

    updater = Updater(settings)
    updater.add(events)
    with patch.object(tracking, "observe", timed_observe):
        began = time.perf_counter()
        for update in updater.advance(math.inf):
            if update.stats.events:
                whole.append(time.perf_counter() - began)
                counts.append(update.stats.score[:2] if update.stats.score else (0, 0))
            began = time.perf_counter()
    groups, both, (pairs, hits) = (np.mean(x[len(x) // 2 :], axis=0) for x in (own, whole, counts))
    times = (
        f"{1000 * groups:.2f}",
        f"{1000 * (both - groups):.1f}",
        f"{groups / (both - groups):.1%}",
    )
    return [*times, f"{len(update.publication.group_sizes[0]):,}", f"{hits / pairs:.3f}"]


def _cells(found: Scores) -> list[str]:
    return [f"{nmi:.3f}, {rand:.3f}" for nmi, rand in found.values()]


PLANTED = {
    "steady": lambda _: planted(_STEADY, ()),
    "changes": lambda _: planted(_CHANGING, (1, 5)),
}
run_parts("groups", __doc__, {"labelled": labelled, **PLANTED, "cost": cost}, without_data=PLANTED)
