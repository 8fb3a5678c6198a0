"""What must hold of time, over simulated producers and clocks. Only the model is left out.

One good producer sends its events in order, on time or behind, and may pause and then go on that
much further behind. A second one, whose clock is wrong, sends up to a third of the events.
"""

import math
from collections import namedtuple
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdeen.pipeline.updater import REFUSALS, Updater
from streamdeen.pipeline.window_processor import WindowProcessor
from streamdeen.stream.events import make_events
from streamdeen.stream.watermark import Watermark
from tests.support.streams import small

NOW, TICK, IDLE, SENDING = 2 * 10**9, 0.5, 15, 150
A_YEAR = 365 * 86400

Scene = namedtuple("Scene", "width partitions rate lag pause error share batch once restart seed")
scenes = st.builds(
    Scene,
    width=st.sampled_from([10, 30, 60]),
    partitions=st.integers(1, 3),
    rate=st.sampled_from([5, 20, 100]),
    lag=st.sampled_from([0, 2, 35, 120, 7200, A_YEAR]),
    pause=st.sampled_from([0, 0, 8, 35, 100]),
    error=st.sampled_from([-A_YEAR, -7200, -40, 3, 12, 25, 75, 4500, 7200]),
    share=st.sampled_from([0.01, 0.1, 0.33]),
    batch=st.sampled_from([1, 10, 40, 300]),
    once=st.booleans(),
    restart=st.booleans(),
    seed=st.integers(0, 2**32),
)


def sent_events(scene):
    """Columns of the arrival, time, partition and goodness of each event, in arriving order."""
    random = np.random.default_rng(scene.seed)
    good = np.sort(random.uniform(0, SENDING, scene.rate * SENDING))
    batches = 1 if scene.once else int(len(good) * scene.share / (1 - scene.share) / scene.batch)
    wrong = random.uniform(0, SENDING, batches).repeat(scene.batch)
    moments, is_good = np.append(good, wrong), np.arange(len(good) + len(wrong)) < len(good)
    partitions = np.append(
        random.integers(scene.partitions, size=len(good)),
        random.integers(scene.partitions, size=batches).repeat(scene.batch),
    )
    arrivals = NOW + moments + scene.pause * (moments > random.uniform(0, SENDING))
    times = NOW + moments - scene.lag + scene.error * ~is_good
    order = np.argsort(arrivals, kind="stable")
    return arrivals[order], times[order], partitions[order], is_good[order]


def without_a_model(processor, window, *_):
    processor.network = processor.network._replace(start=window.end)
    return None, window


class Daemon:
    """The daemon's loop, on a clock that the test moves."""

    def __init__(self, scene):
        self.scene, self.updater, self.watermark = scene, Updater(small(window=scene.width)), None
        self.closed_at = {}
        self.start(NOW)

    def start(self, now):
        saved = self.watermark and self.watermark.saved(self.updater.frontier)
        self.updater = Updater.restore(self.updater.snapshot())
        self.watermark = Watermark(self.updater.grid, 0, IDLE, saved)
        for partition in range(self.scene.partitions):
            self.watermark.watch(str(partition), now)

    def take(self, partition, times, now):
        frontier = -math.inf if self.updater.frontier is None else self.updater.frontier
        statuses = self.updater.add(make_events(["a"] * len(times), ["b"] * len(times), times))
        self.watermark.observe(str(partition), times[times >= frontier], now)
        return np.isin(statuses, list(REFUSALS))

    def advance(self, now):
        for partition in range(self.scene.partitions):
            self.watermark.confirm(str(partition), now)
        progress = self.watermark.progress(self.updater.frontier, now)
        for update in self.updater.advance(*progress):
            if len(update.stats.events):
                self.closed_at[update.stats.start] = now
        return progress


def run(scene, arrivals, times, partitions, until):
    """Return the daemon, and which events it refused."""
    daemon, refused = Daemon(scene), np.zeros(len(times), bool)
    with (
        patch.object(WindowProcessor, "close", without_a_model),
    ):
        for now in np.arange(NOW + TICK, until, TICK).tolist():
            if scene.restart and now == NOW + 70:
                daemon.start(now)
            due = np.arange(*np.searchsorted(arrivals, [now - TICK, now]))
            for partition in np.unique(partitions[due]):
                rows = due[partitions[due] == partition]
                refused[rows] = daemon.take(partition, times[rows], now)
            assert max(daemon.advance(now)) <= now
    return daemon, refused


@pytest.mark.parametrize(("lag", "error"), [(0, 3), (120, 75), (0, 7200), (A_YEAR, 4500)])
def test_a_small_producer_that_goes_on_through_a_pause_makes_no_good_event_late(lag, error):
    scene = Scene(10, 1, 20, lag, 0, error, 0.1, 1, once=False, restart=False, seed=0)
    arrivals, times, partitions, is_good = sent_events(scene)
    arrivals = arrivals + 35 * (is_good & (arrivals > NOW + 60))
    order = np.argsort(arrivals, kind="stable")
    _, refused = run(scene, arrivals[order], times[order], partitions[order], arrivals.max() + 1)
    assert not refused[is_good[order]].any()


@settings(max_examples=30, derandomize=True)
@given(scene=scenes)
def test_wrong_clocks_and_pauses_cost_no_good_event_and_close_no_window_early(scene):
    arrivals, times, partitions, is_good = sent_events(scene)
    # A slow clock holds windows open until enough other events have outvoted it.
    patience = 30 if scene.error > 0 else SENDING
    daemon, refused = run(scene, arrivals, times, partitions, arrivals[-1] + scene.width + patience)

    assert not refused[is_good].any()
    starts = daemon.updater.grid.starts(times)
    *windows, last = np.unique(starts[is_good]).tolist()
    is_live = scene.lag < A_YEAR
    for start in [*windows, last]:
        last_arrival = arrivals[is_good & (starts == start)].max()
        closed_at = daemon.closed_at.get(start, math.inf)
        # Only a pause may close a window before its last event, and not before the clock ends it.
        ended_by_clock = start + scene.width + scene.lag if is_live and scene.pause else math.inf
        assert closed_at >= min(last_arrival, ended_by_clock)
        if is_live or start < last - scene.width:
            assert closed_at < math.inf
        if is_live:
            assert closed_at < start + scene.width + scene.lag + scene.pause + patience
