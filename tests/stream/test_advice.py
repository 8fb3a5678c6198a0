"""The warning about a window width that does not suit the events."""

from streamdeen.stream.windows import window_warning
from tests.support.streams import WIDTH, teams

EVENTS = teams(windows=40)


def test_a_suitable_width_gets_no_warning():
    assert window_warning(EVENTS, WIDTH, 0) is None


def test_events_that_all_fall_in_one_window_get_a_warning():
    assert "one window, so no forecast can be scored; try --window 1m" in window_warning(
        EVENTS, 10**7, 0
    )


def test_mostly_empty_windows_get_a_warning():
    sparse = EVENTS.take(list(range(0, len(EVENTS), 10)))
    assert "most windows are empty" in window_warning(sparse, 1, 0)
