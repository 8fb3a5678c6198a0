"""The watchdog, which says when forecasts keep going wrong."""

import logging
import math

import numpy as np
import pytest

from streamdeen.daemon.metrics import Metrics
from streamdeen.forecast import blend
from streamdeen.forecast.accuracy import BesideCounts, Score
from streamdeen.pipeline.updater import Update, Updater
from streamdeen.pipeline.watchdog import Watchdog
from streamdeen.pipeline.window_processor import WindowStats
from tests.support.streams import START, WIDTH, run, small, teams

EVENTS = teams(windows=16, per_window=300, size=40)


@pytest.fixture(scope="module")
def sound():
    return run(EVENTS, small())


@pytest.fixture
def troubles(sound):
    """Give a watchdog some windows, and return after each whether it has this kind of trouble."""

    def watch(kind, windows):
        watchdog, found = Watchdog(), []
        for believed, true in windows:
            score = Score(0, 0, 0, 0, *np.array([[0], [believed], [true]]))
            stats = WindowStats(score=score, beside_counts=BesideCounts(believed, true))
            found.append(int(watchdog.observe(Update("n", sound[0].publication, stats))[kind]))
        return found

    return watch


@pytest.mark.parametrize("kind", ["recall", "calibration"])
def test_trouble_takes_four_bad_windows_and_ends_when_the_last_four_are_good_together(
    troubles, kind, caplog
):
    caplog.set_level(logging.INFO, "streamdeen")
    bad, good = (0, 1000), (1100, 1000)
    found = troubles(kind, [bad] * 3 + [good] + [bad] * 5 + [good] * 4)
    assert found[:10] == [0] * 7 + [1] * 3
    assert found[-1] == 0
    assert caplog.messages.count(f"the {kind} of the forecasts is sound again") == 1


def test_small_windows_are_pooled_until_they_can_be_judged(troubles):
    assert troubles("calibration", [(10, 1)] * 80) == [0] * 79 + [1]
    assert not any(troubles("calibration", [(10, 1), (1, 10)] * 100))


def test_errors_that_cancel_are_no_trouble(troubles):
    assert not any(troubles("calibration", [(3000, 1000), (1000, 3000)] * 5))


def test_a_sound_network_is_left_in_peace(sound, caplog):
    watchdog = Watchdog()
    assert not any(any(watchdog.observe(each).values()) for each in sound)
    assert not caplog.messages


def test_a_blend_that_ranks_backwards_shows_in_the_log_and_the_metrics(monkeypatch, caplog):
    updater, metrics, watchdog = Updater(small()), Metrics(WIDTH), Watchdog()
    updater.add(EVENTS)

    def trouble_after(updates):
        for update in updates:
            metrics.published(update, watchdog.observe(update))
        labels = {"network": "default", "kind": "recall"}
        return metrics.registry.get_sample_value("streamdeen_forecast_trouble", labels)

    assert trouble_after(updater.advance(START + 8 * WIDTH)) == 0
    heads = updater.network("default").blend
    backwards = blend.Blend(*(each._replace(mean=-each.mean) for each in heads))
    monkeypatch.setattr(blend, "learn", lambda *_: backwards)
    assert trouble_after(updater.advance(math.inf)) == 1
    assert sum("far worse than counting past events" in each for each in caplog.messages) == 1
    metrics.forget("all", ["default"])
    assert trouble_after([]) is None
