from itertools import combinations

import numpy as np
import pytest
from benchmarks.speed import small_windows, turns, windows
from benchmarks.speed.runner import Stopwatch
from benchmarks.speed.targets import slowdown, speedup

from streamdeen.errors import StreamdeenError
from tests.support.streams import START, WIDTH, in_windows, teams


def test_a_ratio_is_judged_in_the_direction_of_its_target():
    assert [speedup("", seconds, 8, target=4).is_met for seconds in (2, 3)] == [True, False]
    assert [slowdown("", seconds, 2, target=3).is_met for seconds in (6, 7)] == [True, False]


def test_a_stopwatch_counts_nested_calls_once():
    class Work:
        time = 0

        def spend(self, depth):
            self.time += 1
            return depth and self.spend(depth - 1)

    work = Work()
    stopwatch = Stopwatch(lambda: work.time)
    stopwatch.watch(Work, "spend")
    work.spend(2)
    work.time += 100
    work.spend(0)
    assert stopwatch.seconds == 4


def test_a_folded_past_keeps_every_event_and_leaves_the_last_windows_alone():
    events = teams(windows=20)
    found = small_windows._with_folded_past(events, WIDTH, real=3)
    assert [each.end for each in found] == [START + WIDTH * end for end in range(14, 21)]
    assert sum(len(each.events) for each in found) == len(events)
    assert found[-3].events == in_windows(events, 17, 18)
    for each in found:
        assert np.all(each.events["time"].to_numpy() // WIDTH == each.end // WIDTH - 1)


def test_merged_networks_have_the_same_events_and_share_no_vertex():
    case = windows.Case(50, 100, networks=3)
    apart, merged = windows.window(2, case), windows.window(2, case._replace(merged=True))
    assert apart.drop_columns("network") == merged.drop_columns("network")
    assert [len(each["network"].unique()) for each in (apart, merged)] == [3, 1]
    assert len(apart.group_by(["src", "network"]).aggregate([])) == len(apart["src"].unique())


def test_a_complete_graph_has_every_pair_once():
    events = windows.window(1, windows.Case(5, 10, complete=True)).to_pylist()
    pairs = [(int(each["src"]), int(each["dst"])) for each in events]
    assert pairs == list(combinations(range(5), 2))


def test_a_baseline_that_cannot_be_had_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(turns, "BASELINE", "no-such-commit")
    with pytest.raises(StreamdeenError, match="baseline no-such-commit"):
        turns.baseline_folder()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StreamdeenError, match="install git"):
        turns.baseline_folder()
