"""Time the small windows of real streams, as `replay` closes them."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.speed.targets import Ratio, slowdown, speedup
from benchmarks.speed.turns import Side, Window, mean_cost, on_cores, take_turns, two_cores
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from streamdeen.stream.events import Events, split_by

_WEEK, _MINUTE = 7 * DAY, 60
_TURN = 10
"""The windows in a turn. With fewer, a side would spend much of it refilling the CPU's caches."""

_QUIET_AFTER = 30
_LAST_MINUTES_LEFT_OUT = 800
"""The stream ends in a lull of about 4 pairs a minute. The minutes before these have about 18."""
_FOLDED_WINDOWS = 4
"""No more than a network's first windows, in which any number of new vertices is no surge."""


def enron(data: Path) -> list[Ratio]:
    windows = _cut(load(data, "enron"), _WEEK)
    sides = {old: Side({"window": _WEEK}, iter(windows), is_baseline=old) for old in (False, True)}
    ours, theirs = map(mean_cost, take_turns(sides, turn=_TURN).values())
    return [speedup("A window of enron, weekly", ours.replayed, theirs.replayed, 4)]


def shared(data: Path) -> list[Ratio]:
    windows = _cut(load(data, "enron"), _WEEK)
    sides = {count: Side({"window": _WEEK}, iter(windows), copies=count) for count in (1, 2)}
    with on_cores(two_cores()):
        alone, together = map(mean_cost, take_turns(sides, turn=2 * _TURN).values())
    what = "Two replays of enron at once on two cores, to one alone"
    return [slowdown(what, together.replayed, alone.replayed, 1.5)]


def quiet(data: Path, timed: int = 200) -> list[Ratio]:
    """Time late minutes of darpa1998, with `quiet_after` beside the baseline's defaults."""
    lead_in = _QUIET_AFTER + 10  # after these, a vertex that is only in the folded past is quiet
    real = lead_in + timed + _LAST_MINUTES_LEFT_OUT
    windows = _with_folded_past(load(data, "darpa1998"), _MINUTE, real)[:-_LAST_MINUTES_LEFT_OUT]
    defaults = {"window": _MINUTE, "directed": True}
    sides = {
        f"--quiet-after {_QUIET_AFTER}": Side(
            defaults | {"quiet_after": _QUIET_AFTER}, iter(windows)
        ),
        "the baseline's defaults": Side(defaults, iter(windows), is_baseline=True),
    }
    costs = {name: mean_cost(each[-timed:]) for name, each in take_turns(sides, turn=_TURN).items()}
    pairs = [len(each.events.group_by(["src", "dst"]).aggregate([])) for each in windows[-timed:]]
    show(
        f"The mean of {timed} late minutes of darpa1998, whose median has "
        f"{np.median(pairs):.0f} pairs.",
        ["with", "seconds", "messages"],
        [[name, f"{cost.replayed:.3f}", f"{cost.messages:,.0f}"] for name, cost in costs.items()],
    )
    ours, theirs = costs.values()
    what = f"A late minute of darpa1998, with --quiet-after {_QUIET_AFTER}"
    return [speedup(what, ours.replayed, theirs.replayed, 20)]


def _cut(events: Events, width: int) -> list[Window]:
    """Return the windows that have events."""
    numbers = (events["time"].to_numpy() // width).astype(np.int64)
    # A pickle of a slice would hold its whole table, so the rows are copied.
    return [
        Window(part.take(np.arange(len(part))), (number + 1) * width)
        for number, part in split_by(events, numbers)
    ]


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
    return _cut(events.set_column(column, events.field("time"), pa.array(moved)), width)
