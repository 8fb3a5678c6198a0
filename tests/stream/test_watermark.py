import math

import numpy as np

from streamdeen.stream.watermark import Watermark

WIDTH, IDLE, NOW = 100, 10, 10**9


def watching(partitions=1, lateness=0, saved=None, now=NOW):
    watermark = Watermark(WIDTH, lateness, IDLE, saved)
    for partition in range(partitions):
        watermark.watch(partition, now)
    return watermark


def see(watermark, *times, partition=0, now=NOW, sent=None):
    watermark.observe(partition, np.array(times, float), sent or now, now)


def test_the_slowest_partition_less_the_lateness():
    watermark = watching(2, lateness=30)
    see(watermark, 500, 510, 505)
    assert watermark.value([], NOW) == -math.inf
    see(watermark, 300, 310, 320, partition=1)
    assert watermark.value([], NOW) == 290


def test_idle_takes_silence_and_the_word_of_the_broker():
    watermark = watching(2)
    see(watermark, 500, 510, 520, now=NOW + IDLE - 1)
    assert watermark.value([0, 1], NOW + IDLE - 1) == -math.inf
    assert watermark.value([0], NOW + IDLE) == -math.inf
    assert watermark.value([1], NOW + IDLE) == 520
    watermark.restart_timeouts(NOW + IDLE)
    assert watermark.value([1], NOW + IDLE + 1) == -math.inf


def test_when_a_silent_stream_wakes_its_first_partition_does_not_outrun_the_others():
    watermark = watching(2)
    see(watermark, 500, 510, 520, now=NOW + 100)
    assert watermark.value([0, 1], NOW + 100) == -math.inf


def test_strays_drag_nothing_and_a_real_gap_is_crossed():
    watermark = watching()
    see(watermark, 10**8)
    assert watermark.value([], NOW) == -math.inf
    see(watermark, *range(20))
    see(watermark, *[10**8] * 7)
    see(watermark, *range(20, 40), -(10**8))
    assert watermark.value([], NOW) == 39
    for step in range(8):
        see(watermark, 10**6 + step)
    assert watermark.value([], NOW) == 10**6 + 7


def test_silence_bears_out_a_last_jump_unless_it_lies_in_the_future():
    for last, expected in [(10**6, 10**6), (NOW + 5000, 19), (NOW + IDLE + 1, 19)]:
        watermark = watching()
        see(watermark, *range(20), last)
        assert watermark.value([], NOW) == 19
        assert watermark.value([0], NOW + IDLE) == expected


def test_the_wall_clock_moves_a_live_stream_and_never_a_backfill():
    live, backfill = watching(), watching()
    see(live, NOW - 7, NOW - 6, NOW - 5)
    see(backfill, NOW - 700, NOW - 600, NOW - 500)
    assert live.value([0], NOW + 1000) == NOW + 1000 - IDLE - 5
    assert live.value([], NOW + 1000) == NOW - 5
    assert backfill.value([0], NOW + 1000) == NOW - 500


def test_a_live_stream_is_still_live_after_a_long_stop():
    before = watching()
    see(before, NOW - 2, NOW - 1, NOW)
    after = watching(saved=before.saved(), now=NOW + 9000)
    see(after, NOW + 50, sent=NOW + 50, now=NOW + 9000)
    assert after.value([0], NOW + 9000 + IDLE) == NOW + 9000


def test_a_declared_watermark_needs_no_witness_and_waits_for_no_straggler():
    watermark = watching(lateness=30)
    watermark.declare(0, 10**6)
    assert watermark.value([], NOW) == 10**6


def test_only_partitions_far_beyond_the_slowest_are_ahead():
    watermark = watching(3)
    for partition, time in enumerate([1000, 1150, 2000]):
        see(watermark, time, time, time, partition=partition)
    assert watermark.ahead(frontier=0) == {2}
    assert watermark.ahead(frontier=1900) == set()
