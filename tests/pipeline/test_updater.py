import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdeen.pipeline.updater import EventStatus, Updater
from streamdeen.stream.events import concatenate
from tests.support.streams import (
    START,
    WIDTH,
    events_of,
    forecast,
    in_windows,
    messages_of,
    run,
    small,
    teams,
)

EVENTS = teams()
GAPPED = concatenate([in_windows(EVENTS, 0, 2), in_windows(EVENTS, 5, 7)])


@pytest.mark.parametrize("scorer", ["blend", "model"])
def test_later_events_change_no_earlier_forecast(scorer):
    earlier = forecast(in_windows(EVENTS, 0, 5), small(scorer=scorer))
    assert forecast(EVENTS, small(scorer=scorer))[: len(earlier)] == earlier


def test_the_forecast_after_a_gap_has_not_seen_the_events_that_ended_it():
    other = concatenate([in_windows(EVENTS, 0, 2), in_windows(teams(seed=1), 5, 7)])
    first, second = (
        [m for m in forecast(each) if m["window_start"] == START + 500] for each in (GAPPED, other)
    )
    assert first == second != []


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6), lateness=st.sampled_from([0, 30, 250]), batches=st.integers(1, 30)
)
def test_any_batching_and_order_within_the_lateness_gives_the_same_messages(
    seed, lateness, batches
):
    random, times = np.random.default_rng(seed), GAPPED["time"].to_numpy()
    jitter = random.random(len(times))
    arrival = np.argsort(times + lateness * jitter if lateness else times // WIDTH + jitter)
    updater, updates, latest = Updater(small()), [], -math.inf
    for rows in np.split(arrival, np.sort(random.integers(0, len(times), batches))):
        assert (updater.add(GAPPED.take(rows)) == EventStatus.TAKEN).all()
        latest = times[rows].max(initial=latest)
        updates += updater.advance(latest - lateness)
        updater = Updater.restore(updater.snapshot()) if seed % 2 else updater
    assert messages_of([*updates, *updater.advance(math.inf)], small()) == forecast(GAPPED)


def test_a_run_of_empty_windows_is_one_step_however_long():
    updates = run(events_of(("a", "b", 5), ("b", "c", 10**10 + 5)), small())
    assert [(each.start - START, each.stats.events) for each in updates] == [
        (WIDTH, 1),
        (10**10, 0),
        (10**10 + WIDTH, 1),
    ]
    assert sum(each.stats.elbo is not None for each in updates) == 2


def test_windows_are_half_open_and_counted_from_the_origin():
    events = events_of(("a", "b", 29.999), ("a", "b", 30), ("a", "b", -START - 70.5))
    updates = [each for each in run(events, small(origin=30)) if each.stats.events]
    assert [each.start for each in updates] == [-70, START + 30, START + 130]


def test_self_loops_are_counted_and_change_nothing():
    loops = events_of(("a0", "a0", 5), ("alone", "alone", 5000))
    assert Updater(small()).add(loops).tolist() == [EventStatus.SELF_LOOP] * 2
    assert forecast(concatenate([EVENTS, loops])) == forecast(EVENTS)


def test_networks_do_not_touch_each_other():
    one, two = teams(4, network="one"), teams(5, seed=1, network="two")
    assert forecast(concatenate([two, one])) == forecast(one) + forecast(two)


def test_input_past_a_cap_is_refused():
    updater = Updater(small(max_window_events=2, max_networks=1))
    rows = [("a", "b", time, 1.0, "one") for time in (1, 2, 3, 101, 900)] + [
        ("a", "b", 1, 1.0, "two")
    ]
    assert updater.add(events_of(*rows), horizon=START + 500).tolist() == [
        *(EventStatus.TAKEN, EventStatus.TAKEN, EventStatus.WINDOW_FULL, EventStatus.TAKEN),
        *(EventStatus.FUTURE, EventStatus.TOO_MANY_NETWORKS),
    ]
    assert updater.held_events == 3


def test_late_events_are_taken_only_while_their_slot_is_open():
    updater = Updater(small())
    updater.add(GAPPED)
    list(updater.advance(START + 6 * WIDTH))
    late = events_of(*(("x", "y", window * WIDTH) for window in (0, 1, 3, 5, 6)))
    assert updater.add(late).tolist() == [
        EventStatus.LATE,
        EventStatus.FOLDED,
        EventStatus.LATE,
        EventStatus.FOLDED,
        EventStatus.TAKEN,
    ]


def test_events_that_are_refused_take_no_place_among_the_networks():
    updater = Updater(small(max_networks=1))
    list(updater.advance(START + WIDTH))
    rows = [("a", "b", 0, 1.0, "late"), ("a", "b", 150, 1.0, "claimed"), ("a", "b", 150, 1.0, "ok")]
    statuses = updater.add(events_of(*rows), claim=lambda name, start: name == "ok")
    assert statuses.tolist() == [EventStatus.LATE, EventStatus.WRONG_PARTITION, EventStatus.TAKEN]

    snapshot = updater.snapshot()
    assert Updater.restore(snapshot._replace(held={"ok": concatenate([])})).networks == {}


@pytest.mark.parametrize("lag", [1, 3])
def test_a_window_that_only_the_clock_has_passed_refuses_nothing(lag):
    updater = Updater(small(lag=lag))
    updater.add(in_windows(EVENTS, 0, 2))
    assert len(list(updater.advance(START + WIDTH, closable=START + 50 * WIDTH))) == 2
    more = events_of(("x", "a0", 199), ("y", "a0", 250))
    assert updater.add(more).tolist() == [EventStatus.FOLDED, EventStatus.TAKEN]
    (update,) = updater.advance(START + 3 * WIDTH)
    assert (update.start, update.stats.events) == (START + 3 * WIDTH, 1)
    ids, memory = update.publication.ids.to_pylist(), updater.network("default").memory
    assert memory.rows_of(np.array([ids.index("x")]), np.array([ids.index("a0")])) >= 0


@pytest.mark.parametrize("wrong_windows", [0, 1, 2, 5])
def test_windows_that_were_closed_in_the_future_open_again(wrong_windows):
    wrong = events_of(*(("a0", "z", 7200 + WIDTH * each) for each in range(wrong_windows + 1)))
    updater = Updater(small())
    updater.add(concatenate([in_windows(EVENTS, 0, 3), wrong]))
    list(updater.advance(START + 7200 + WIDTH * wrong_windows))
    assert [updater.rewind(START + 550), updater.rewind(START + 550)] == [True, False]

    updater = Updater.restore(updater.snapshot())
    assert (updater.add(in_windows(EVENTS, 3, 6)) == EventStatus.TAKEN).all()
    updates = list(updater.advance(START + 6 * WIDTH))
    assert [each.start - START for each in updates] == [400, 500, 600]
    assert updates[-1].stats.score.recall > 0.9
    assert np.isfinite(updates[-1].publication.forecast.links.p).all()
