"""Each rule of docs/reference/time.md by example. test_clocks.py holds them to random producers."""

import math

import numpy as np
import pytest

from streamdeen.stream.watermark import Watermark
from streamdeen.stream.windows import WindowGrid, window_grid

WIDTH, IDLE, NOW, PAST = 100, 10, 2 * 10**9, 10**9
NOTHING = (-math.inf, -math.inf)


class Stream:
    """A watermark whose partitions are named 0, 1 and so on, and whose frontier is `frontier`."""

    def __init__(self, partitions=1, lateness=0, saved=None, now=NOW, frontier=0):
        self.watermark = Watermark(WindowGrid(WIDTH, 0), lateness, IDLE, saved)
        self.names, self.frontier = list(map(str, range(partitions))), frontier
        for name in self.names:
            self.watermark.watch(name, now)

    def see(self, times, partition=0, now=NOW):
        self.watermark.observe(str(partition), np.array(times, float), now)

    def live(self, start, end, delay=0):
        """An event a second, from the wall clock's `start` to before its `end`."""
        for now in range(start, end):
            self.see([now - delay], now=now)

    def at(self, now, caught_up=None):
        for name in self.names if caught_up is None else caught_up:
            self.watermark.confirm(str(name), now)
        return self.watermark.progress(self.frontier, now)


def seconds(start, end):
    return list(range(PAST + start, PAST + end))


def test_windows_close_as_far_as_the_last_votes_of_the_slowest_partition_agree():
    stream = Stream(2, lateness=30)
    stream.see(seconds(450, 520))
    assert stream.at(NOW + 3) == NOTHING
    stream.see(seconds(250, 320), partition=1, now=NOW + 3)
    assert stream.at(NOW + 6).closable == PAST + 304 - 30


def test_votes_wait_for_the_two_seconds_that_follow_them():
    stream = Stream()
    stream.see(seconds(0, 150))
    assert stream.at(NOW + 1).closable == PAST
    assert stream.at(NOW + 5, caught_up=[]).closable == PAST
    assert stream.at(NOW + 5).closable == PAST + 134


def test_a_backlog_moves_on_by_the_majority_of_all_the_votes_that_are_kept():
    stream = Stream()
    stream.see(PAST + np.arange(100_000) / 100)
    assert stream.at(NOW, caught_up=[]).closable == pytest.approx(PAST + 493.67)


def test_a_minority_whose_clock_has_stopped_holds_nothing_for_long():
    stream = Stream()
    for step in range(60):
        stream.see([*[PAST + 10 * step] * 8, PAST, PAST], now=NOW + step)
    assert stream.at(NOW + 60).closable > PAST + 400


def test_silence_takes_the_idle_timeout_and_the_word_of_the_broker():
    stream = Stream(2)
    stream.see(seconds(450, 520), now=NOW + 5)
    assert stream.at(NOW + IDLE - 1) == NOTHING
    assert stream.at(NOW + IDLE, caught_up=[0]) == NOTHING
    assert stream.at(NOW + IDLE).closable == PAST + 504
    assert stream.at(NOW + IDLE + 3, caught_up=[0]) == NOTHING
    stream.watermark.restart_timeouts(NOW + IDLE + 3)
    assert stream.at(NOW + IDLE + 4) == NOTHING


def test_when_a_silent_stream_wakes_its_first_partition_does_not_outrun_the_others():
    stream = Stream(2)
    stream.at(NOW + 100)
    stream.see(seconds(450, 520), now=NOW + 100)
    assert stream.at(NOW + 105) == NOTHING


@pytest.mark.parametrize(("ahead", "count"), [(40, 1), (75, 15), (125, 1), (125, 90), (10**6, 90)])
def test_wrong_times_at_the_very_end_of_a_backfill_close_nothing(ahead, count):
    stream = Stream()
    stream.see([*seconds(0, 170), *[PAST + 170 + ahead] * count])
    assert max(stream.at(NOW + 10**5)) < PAST + 200


@pytest.mark.parametrize("spacing", [1, 5])
def test_a_large_burst_of_wrong_times_does_not_outvote_a_sparse_stream_that_goes_on(spacing):
    stream, reached = Stream(now=NOW), []
    for step in range(300):
        if step % spacing == 0:
            stream.see([NOW + step - 1000], now=NOW + step)
        if step == 200:
            stream.see([NOW - 300] * 500, now=NOW + step)
        reached.append(max(stream.at(NOW + step)) - (NOW + step - 1000))
    assert max(reached) <= 0 < reached[-1] + 20


def test_a_real_gap_is_crossed_once_a_window_s_worth_of_events_lies_beyond_it():
    stream = Stream()
    stream.see([*seconds(0, 170), *seconds(5000, 5099)])
    assert stream.at(NOW + 3).closable < PAST + 200
    stream.see(seconds(5099, 5100), now=NOW + 3)
    assert stream.at(NOW + 6).closable == PAST + 5084


def test_a_gap_that_the_wall_clock_has_seen_too_needs_no_such_proof():
    stream = Stream(now=NOW - 170)
    stream.live(NOW - 170, NOW)
    stream.live(NOW + 5000, NOW + 5016)
    assert stream.at(NOW + 5016).closable == NOW + 5014


def test_a_backfill_of_a_few_events_closes_all_but_its_last_window_in_silence():
    stream = Stream(frontier=None)
    stream.see([PAST + each for each in (10, 20, 110, 120, 210, 220)])
    assert stream.at(NOW + 3) == NOTHING
    assert stream.at(NOW + 10**5) == (-math.inf, PAST + 210)


def test_nothing_is_late_until_a_first_window_has_ended():
    stream = Stream(frontier=None)
    stream.see(seconds(500, 550))
    assert stream.at(NOW + 3) == (-math.inf, PAST + 534)
    stream.see(seconds(550, 720), now=NOW + 3)
    assert stream.at(NOW + 6) == (PAST + 609, PAST + 704)


def test_the_watermark_trails_by_three_windows_worth_of_votes_however_fast_a_trickle_runs():
    stream = Stream()
    stream.see(seconds(0, 1000))
    assert stream.at(NOW + 3) == (PAST + 699, PAST + 984)
    stream.see(PAST + np.arange(1000, 2000, 10), now=NOW + 3)
    watermark, closable = stream.at(NOW + 6)
    assert (watermark < PAST + 1000, closable) == (True, PAST + 1840)


def test_one_partition_can_prove_a_jump_although_all_of_them_filled_the_window_before():
    stream = Stream(12)
    for partition in range(12):
        stream.see(PAST + np.arange(8000) / 100, partition)
    stream.see([NOW] * 5000, now=NOW + IDLE)
    assert stream.at(NOW + IDLE + 3).closable == NOW


def test_the_wall_clock_in_time_bears_out_a_last_jump_that_a_quorum_has_made():
    stream = Stream()
    stream.see([*range(NOW - 1000, NOW - 800), *range(NOW - 20, NOW)])
    assert stream.at(NOW + 100).closable < NOW - 700
    assert stream.at(NOW + 1000).closable == NOW


@pytest.mark.parametrize("delay", [0, 120, 80_000])
def test_the_wall_clock_closes_the_last_window_of_a_live_stream_and_no_later_one(delay):
    stream = Stream(now=NOW + delay)
    stream.live(NOW + delay, NOW + delay + 50, delay)
    assert stream.at(NOW + delay + 70) == (NOW + 24, NOW + 70 - IDLE)
    assert stream.at(NOW + delay + 1000) == (NOW + 24, NOW + WIDTH)


def test_events_ahead_of_the_wall_clock_have_no_vote_however_many_they_are():
    stream = Stream()
    stream.live(NOW, NOW + 50, delay=35)
    stream.see([NOW + 7200] * 1000, now=NOW + 50)
    assert stream.at(NOW + 55) == (NOW - 11, NOW + 13)
    assert stream.at(NOW + 9000) == (NOW - 11, NOW + WIDTH)


def test_the_wall_clock_alone_closes_the_windows_of_a_stream_that_is_all_ahead_of_it():
    stream = Stream()
    stream.live(NOW, NOW + 500, delay=-60)
    assert stream.at(NOW + 500) == (-math.inf, NOW + 500 - IDLE)


def test_a_stream_whose_clock_drifts_ahead_goes_on_after_two_minutes():
    stream = Stream()
    stream.live(NOW, NOW + 5050)
    stream.live(NOW + 5050, NOW + 5160, delay=-8)
    assert stream.at(NOW + 5160).closable == NOW + 5100
    stream.live(NOW + 5160, NOW + 5180, delay=-8)
    assert stream.at(NOW + 5180).closable == NOW + 5180 - IDLE


def test_a_wall_clock_that_is_set_back_takes_the_watermark_with_it():
    stream = Stream()
    stream.live(NOW, NOW + 50)
    assert stream.at(NOW + 50) == (NOW + 24, NOW + 48)
    stream.live(NOW - 3600, NOW - 3500)
    assert stream.at(NOW - 3500) == (NOW - 3551, NOW - 3502)


def test_a_restart_forgets_neither_the_votes_nor_that_the_stream_was_live():
    before = Stream()
    before.live(NOW, NOW + 50)
    after = Stream(saved=before.watermark.saved(NOW), now=NOW + 9000)
    assert after.at(NOW + 9000 + IDLE) == (NOW + 24, NOW + WIDTH)


def test_a_declared_watermark_needs_no_votes_and_may_pass_the_wall_clock():
    stream = Stream(lateness=30, frontier=None)
    stream.watermark.declare("0", NOW + 500)
    assert stream.at(NOW) == (NOW + 500, NOW + 500)
    stream.watermark.withdraw_declarations(after=NOW)
    assert stream.at(NOW) == NOTHING


def test_only_partitions_far_beyond_the_slowest_busy_one_are_ahead():
    stream = Stream(4)
    for partition, end in enumerate([1000, 1150, 2000]):
        stream.see(seconds(0, end), partition=partition, now=NOW + 5)
    stream.at(NOW + 8)
    assert stream.watermark.ahead() == {"0", "1", "2"}
    stream.at(NOW + IDLE)
    assert stream.watermark.ahead() == {"2"}


def test_the_step_over_a_long_month_is_no_jump():
    watermark = Watermark(window_grid("1mo", 0, "UTC"), 0, IDLE)
    watermark.watch("0", NOW)
    watermark.observe("0", np.repeat([0.0, 31 * 86400], [40, 20]), NOW)
    watermark.confirm("0", NOW + 5)
    assert watermark.progress(0, NOW + 5).closable == 31 * 86400
