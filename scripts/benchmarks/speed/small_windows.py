"""Time the small windows of real streams, as `replay` closes them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks import quality
from benchmarks.speed.runner import Cost
from benchmarks.speed.targets import Ratio, slowdown, speedup
from benchmarks.speed.turns import BASELINE, Side, Window, cut, on_cores, take_turns, two_cores
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from streamdeen.stream.events import Events

_WEEK, _MINUTE = 7 * DAY, 60
_TURN = 10
"""The windows in a turn. With fewer, a side would spend much of it refilling the CPU's caches."""

_QUIET_AFTER = 30
_LAST_MINUTES_LEFT_OUT = 800
"""The stream ends in a lull of about 4 pairs a minute. The minutes before these have about 18."""
_FOLDED_WINDOWS = 4
"""No more than a network's first windows, in which any number of new vertices is no surge."""
_MOST_ECE_IN_FLOODS = 0.8
"""Floods start and stop unannounced, which can give sound forecasts of darpa1998 an ece of 0.55."""


def enron(data: Path) -> list[Ratio]:
    windows = cut(load(data, "enron"), _WEEK)
    sides = {
        "enron": Side({"window": _WEEK}, iter(windows)),
        f"enron, in {BASELINE}": Side({"window": _WEEK}, iter(windows), is_baseline=True),
    }
    ours, theirs = _measure("The mean of the weekly windows.", sides, _TURN)
    return [speedup("A window of enron, weekly", ours.replayed, theirs.replayed, 4)]


def shared(data: Path) -> list[Ratio]:
    windows = cut(load(data, "enron"), _WEEK)
    sides = {
        "enron, alone": Side({"window": _WEEK}, iter(windows)),
        "enron, two at once": Side({"window": _WEEK}, iter(windows), copies=2),
    }
    with on_cores(two_cores()):
        alone, together = _measure("The mean of the weekly windows.", sides, 2 * _TURN)
    what = "Two replays of enron at once on two cores, to one alone"
    return [slowdown(what, together.replayed, alone.replayed, 1.5)]


def quiet(data: Path, timed: int = 200) -> list[Ratio]:
    """Time late minutes of darpa1998, with `quiet_after` beside the baseline's defaults."""
    lead_in = _QUIET_AFTER + 10  # after these, a vertex that is only in the folded past is quiet
    real = lead_in + timed + _LAST_MINUTES_LEFT_OUT
    windows = _with_folded_past(load(data, "darpa1998"), _MINUTE, real)[:-_LAST_MINUTES_LEFT_OUT]
    defaults, warm_up = {"window": _MINUTE, "directed": True}, len(windows) - timed
    sides = {
        f"darpa1998, --quiet-after {_QUIET_AFTER}": Side(
            defaults | {"quiet_after": _QUIET_AFTER}, iter(windows), warm_up=warm_up
        ),
        f"darpa1998, in {BASELINE}": Side(
            defaults, iter(windows), is_baseline=True, warm_up=warm_up
        ),
    }
    pairs = [len(each.events.group_by(["src", "dst"]).aggregate([])) for each in windows[-timed:]]
    title = f"The mean of {timed} late minutes, whose median has {np.median(pairs):.0f} pairs."
    ours, theirs = _measure(title, sides, _TURN, _MOST_ECE_IN_FLOODS)
    what = f"A late minute of darpa1998, with --quiet-after {_QUIET_AFTER}"
    return [speedup(what, ours.replayed, theirs.replayed, 20)]


def _measure(
    title: str, sides: Mapping[str, Side], turn: int, most_ece: float = quality.MOST_ECE
) -> list[Cost]:
    """Let the sides take turns, show and check their accuracy, and return their mean costs."""
    runs = take_turns(sides, turn=turn)
    rows = [
        [name, f"{run.mean.replayed:.3f}", f"{run.mean.messages:,.0f}", *run.quality.cells()]
        for name, run in runs.items()
    ]
    show(title, ["run", "seconds", "messages", *quality.HEADS], rows)
    for name, side in sides.items():
        if not side.is_baseline:
            quality.check(name, runs[name].quality, most_ece)
    return [run.mean for run in runs.values()]


def _with_folded_past(events: Events, width: int, real: int) -> list[Window]:
    """Return the last `real` windows with events, after a few that hold all the earlier events.

    Those few bring in every vertex and pair that the stream has had, at a small part of the cost.
    """
    times = events["time"].to_numpy()
    numbers, rank = np.unique(times // width, return_inverse=True)
    past = len(numbers) - real
    folded = numbers[past] - _FOLDED_WINDOWS + rank * _FOLDED_WINDOWS // past
    moved = np.where(rank < past, folded * width + times % width, times)
    column = events.schema.get_field_index("time")
    return cut(events.set_column(column, events.field("time"), pa.array(moved)), width)
