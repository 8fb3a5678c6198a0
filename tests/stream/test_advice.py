from streamdeen.stream.windows import window_warning
from tests.support.streams import WIDTH, teams

EVENTS = teams(windows=40)


def test_a_sound_window_gets_no_warning():
    assert window_warning(EVENTS, WIDTH, 0) is None


def test_one_window_in_all():
    assert "one window, so no forecast can be scored; try --window 1m" in window_warning(
        EVENTS, 10**7, 0
    )


def test_nearly_all_windows_empty():
    sparse = EVENTS.take(list(range(0, len(EVENTS), 10)))
    assert "most windows are empty" in window_warning(sparse, 1, 0)
