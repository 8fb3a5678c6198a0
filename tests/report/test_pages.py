import weakref

import numpy as np
import pytest
from benchmarks.groups.planted import Plan, stream

from streamdeen.cli.terminal import format_metric
from streamdeen.report import sections
from streamdeen.report.markup import percent
from streamdeen.report.pages import replay_page
from streamdeen.report.series import Periods, Recorder, TimeSeries
from streamdeen.stream.windows import WindowGrid
from tests.report.reading import Page
from tests.support.streams import START, WIDTH, messages_of, small, steps, teams


@pytest.fixture(scope="module")
def history():
    return steps(teams(), small())


@pytest.fixture(scope="module")
def updates(history):
    return [update for update, _ in history]


def recorded(history):
    recorder = Recorder(small())
    for update, network in history:
        recorder.score_and_add(update, network)
    return recorder


def moved_to(update, window, name="default"):
    return update._replace(
        name=name, publication=update.publication._replace(start=START + WIDTH * window)
    )


def test_periods_pool_counts_and_leave_gaps():
    periods = Periods(np.array([0, 10, 40, 60]), WindowGrid(10, 0), max_periods=4)
    assert periods.edges.tolist() == [0, 20, 40, 60, 70]
    hits, pairs = np.array([1, 0, 2, 0]), np.array([1, 3, 4, 0])
    np.testing.assert_equal(periods.ratio(hits, pairs), [0.25, np.nan, 0.5, np.nan])
    np.testing.assert_equal(periods.mean(np.array([np.nan, 4, 6, 8])), [4, np.nan, 6, 8])
    assert periods.latest(np.array([1, 2, 3, 4])).tolist() == [2, 2, 3, 4]


def test_births_are_held_to_the_forecast_made_before_them(updates, history):
    (record,) = recorded(history).records()
    published = [each for each in messages_of(updates, small()) if each["type"] == "window"][:-1]
    expected = [
        [each["expected_new_vertices"], *each["new_vertices_interval"]] for each in published
    ]
    np.testing.assert_allclose(record.births().T, [[np.nan] * 3, *expected], atol=1e-3)


def test_the_interval_is_credited_only_with_births_inside_it():
    new = np.array([50, 1, 3, 4, 0])
    series = TimeSeries(
        small().grid, WIDTH * np.arange(5), new, new.cumsum(), new, np.ones((5, 1)), {}
    )
    forecast = np.transpose([[np.nan] * 3, *[[2, 1, 3]] * 4])
    assert "in 2 of 4 windows (50%)" in sections.growth(series, forecast)


def test_groups_are_shown_with_their_members_and_what_became_of_them():
    events, _ = stream(Plan(3, 10, 12, 0.1, windows=8, change="merge"), 0)
    recorder = recorded(steps(events, small()))
    page, [record] = Page(replay_page("merging", recorder)), recorder.records()
    [change] = [each for each in record.groups.changes if each.window > 7]
    assert f"{change.group} merged into {change.other}" in [x[1] for x in page.rows if len(x) > 1]
    assert [str(change.group), "", "0"] in page.rows
    assert [change.group, change.other, change.size] in record.groups.flows[change.window]
    assert "2 groups at the end" in page.text


def test_no_earlier_state_is_kept():
    history = steps(teams(), small())
    shares = [weakref.ref(network.model.next_slot.mass) for _, network in history]
    recorder = recorded(history)
    del history
    assert [each() is not None for each in shares] == [False] * 7 + [True]
    assert len(recorder.records()[0].scored) == 7


def test_thousands_of_windows_make_a_small_page(updates, history):
    recorder, scores = Recorder(small()), recorded(history).records()[0].totals
    for window in range(2000):
        recorder.add(moved_to(updates[window % 8], window), history[-1][1], scores)
    page = replay_page("long", recorder)
    assert "A point pools 42 windows" in page
    assert len(page) < 150_000


def test_of_many_networks_the_largest_are_drawn(updates, history):
    recorder = Recorder(small())
    for number in range(60):
        recorder.add(
            moved_to(updates[-1 if number == 59 else 0], 1, f"n{number}"), history[-1][1], {}
        )
    page = Page(replay_page("many", recorder))
    assert "60 networks" in page.text
    assert page.rows[1][0] == "n59"
    assert page.tags["h2"] == 4
    assert sum(len(row) == 6 for row in page.rows) == 50


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("start", "width"), [(START, 1), (-(10**11), 60), (10**11, 10**11)])
def test_any_time_that_events_can_have_is_drawn(start, width):
    one = np.ones(1, int)
    series = TimeSeries(WindowGrid(width, 0), np.array([start]), one, one, one, np.ones((1, 1)), {})
    assert Page(sections.growth(series)).tags["svg"] == 1


def test_a_percentage_has_the_digits_that_the_terminal_shows():
    assert percent(0.4415) == "44.2%"
    for value in np.arange(10_000) / 10_000:
        assert percent(value) == f"{100 * float(format_metric(value)):.1f}%"
