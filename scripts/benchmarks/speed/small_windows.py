"""Time the small windows of real streams, as `replay` closes them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks import quality
from benchmarks.speed.targets import Ratio, slowdown, speedup
from benchmarks.speed.turns import BASELINE, Run, Side, Window, cut, on_cores, take_turns, two_cores
from benchmarks.streams import DAY, HOUR, load
from benchmarks.tables import show
from streamdeen.errors import StreamdeenError
from streamdeen.stream.events import Events

_WEEK = 7 * DAY
_TURN = 10
"""The windows in a turn. With fewer, a side would spend much of it refilling the CPU's caches."""

_LEAD_IN, _TIMED = 40, 128
"""Real windows after a folded past: those in which it fades, and eight lives of a background."""
_FOLDED_WINDOWS = 4
"""No more than a network's first windows, in which any number of new vertices is no surge."""
_MOST_ECE_WHEN_SPARSE = 0.6
"""With a handful of hits in a window, sound forecasts can have an ece of 0.4."""


def enron(data: Path) -> list[Ratio]:
    windows = cut(load(data, "enron"), _WEEK)
    sides = {
        "enron": Side({"window": _WEEK}, iter(windows)),
        f"enron, in {BASELINE}": Side({"window": _WEEK}, iter(windows), is_baseline=True),
    }
    ours, theirs = _measure("The mean of the weekly windows.", sides, _TURN).values()
    return [speedup("A window of enron, weekly", ours.mean.replayed, theirs.mean.replayed, 1)]


def shared(data: Path) -> list[Ratio]:
    windows = cut(load(data, "enron"), _WEEK)
    sides = {
        "enron, alone": Side({"window": _WEEK}, iter(windows)),
        "enron, two at once": Side({"window": _WEEK}, iter(windows), copies=2),
    }
    with on_cores(two_cores()):
        alone, together = _measure("The mean of the weekly windows.", sides, 2 * _TURN).values()
    what = "Two replays of enron at once on two cores, to one alone"
    return [slowdown(what, together.mean.replayed, alone.mean.replayed, 1.5)]


def sparse(data: Path) -> list[Ratio]:
    """Time late windows of mathoverflow, in which nearly every vertex is silent."""
    events, ratios = load(data, "mathoverflow"), []
    for name, width, targets in (
        ("hour", HOUR, {"none": 15}),
        ("day", DAY, {"none": 8, "changed": 4}),
    ):
        windows = _with_folded_past(events, width, _LEAD_IN + _TIMED)
        defaults, warm_up = {"window": width, "directed": True}, len(windows) - _TIMED
        sides = {BASELINE: Side(defaults, iter(windows), is_baseline=True, warm_up=warm_up)}
        for publish in ("all", *targets):
            settings = defaults | {"publish": publish}
            sides[publish] = Side(settings, iter(windows), warm_up=warm_up, is_asked=True)
        title = f"The mean of {_TIMED} late {name}s of mathoverflow, by what is published."
        runs = _measure(title, sides, 2 * _TURN, _MOST_ECE_WHEN_SPARSE)
        if len({runs[publish].answers for publish in ("all", *targets)}) > 1:
            raise StreamdeenError("the answers to queries depend on what is published")
        for publish, target in targets.items():
            what = f"A late {name} of mathoverflow, with --publish {publish} and the same answers"
            ratios.append(
                speedup(what, runs[publish].mean.replayed, runs[BASELINE].mean.replayed, target)
            )
    return ratios


def _measure(
    title: str, sides: Mapping[str, Side], turn: int, most_ece: float = quality.MOST_ECE
) -> dict[str, Run]:
    """Let the sides take turns, and show and check their accuracy."""
    runs = take_turns(sides, turn=turn)
    rows = [
        [name, f"{run.mean.replayed:.3f}", f"{run.mean.messages:,.0f}", *run.quality.cells()]
        for name, run in runs.items()
    ]
    show(title, ["run", "seconds", "messages", *quality.HEADS], rows)
    for name, side in sides.items():
        if not side.is_baseline:
            quality.check(name, runs[name].quality, most_ece)
    return runs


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
