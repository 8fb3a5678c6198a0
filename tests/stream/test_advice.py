"""The warning about a window width that does not suit the events."""

import numpy as np

from streamdeen.stream.events import make_events
from streamdeen.stream.windows import WindowGrid, suggested_window, window_warning
from tests.support.streams import WIDTH, teams

EVENTS = teams(windows=40)


def test_a_suitable_width_gets_no_warning():
    assert window_warning(EVENTS, WindowGrid(WIDTH, 0)) is None


def test_events_that_all_fall_in_one_window_get_a_warning():
    assert "one window, so no forecast can be scored; try --window 1m" in window_warning(
        EVENTS, WindowGrid(10**7, 0)
    )


def test_mostly_empty_windows_get_a_warning():
    sparse = EVENTS.take(list(range(0, len(EVENTS), 10)))
    assert "most windows are empty" in window_warning(sparse, WindowGrid(1, 0))


def test_of_windows_that_divide_the_events_alike_the_widest_is_suggested():
    months = np.arange("2021-01", "2021-07", dtype="datetime64[M]").astype("datetime64[s]")
    events = make_events(["a"] * 18, ["b"] * 18, months.repeat(3).astype(float))
    assert suggested_window(events, "UTC") == "1mo"
    assert suggested_window(events[:3], "UTC") is None
    assert suggested_window(events[:0], "UTC") is None


def test_the_suggestion_follows_the_zone():
    events = make_events(["a"] * 60, ["b"] * 60, [-60, 6 * 3600, 86400] * 20)
    assert [suggested_window(events, each) for each in ("UTC", "Europe/Paris")] == ["1d", "6h"]


def test_the_suggestion_is_no_wider_than_the_events_span():
    saturday_to_tuesday = np.arange(2, 6).repeat(6) * 86400.0
    events = make_events(["a"] * 24, ["b"] * 24, saturday_to_tuesday)
    assert suggested_window(events, "UTC") == "1d"
