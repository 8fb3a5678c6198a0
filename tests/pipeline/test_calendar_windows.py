"""Windows of unequal length, on their way through the updater."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import StateError
from streamdeen.pipeline.updater import EventStatus, Updater
from streamdeen.report.pages import replay_page
from streamdeen.report.series import Periods, Recorder
from streamdeen.stream.events import make_events
from tests.report.reading import Page
from tests.support.streams import forecast, small, steps

MONTHLY = small(window="1mo", timezone="Europe/Paris")


def first_of(month):
    return int(datetime(2024, month, 1, tzinfo=ZoneInfo("Europe/Paris")).timestamp())


def at(*times):
    return make_events(["ana"] * len(times), ["bo"] * len(times), list(times))


def closed(months):
    updater = Updater(MONTHLY)
    updater.add(at(*map(first_of, months)))
    list(updater.advance(first_of(months[-1] + 1)))
    return updater


def test_messages_give_each_month_its_own_start_and_end():
    events = at(first_of(1), first_of(2) - 1, first_of(2), first_of(5))
    windows = [each for each in forecast(events, MONTHLY) if each["type"] == "window"]
    assert [(x["closed"]["events"], x["window_start"], x["window_end"]) for x in windows] == [
        (count, first_of(month), first_of(month + 1))
        for count, month in [(2, 2), (1, 3), (0, 5), (1, 6)]
    ]


def test_a_month_closes_at_its_end_and_no_sooner():
    updater = Updater(MONTHLY)
    updater.add(at(first_of(3)))
    assert not list(updater.advance(first_of(4) - 1))
    assert [each.start for each in updater.advance(first_of(4))] == [first_of(4)]


def test_the_months_of_the_open_slots_take_late_events():
    statuses = closed([1, 2, 3, 4]).add(at(first_of(3) - 1, first_of(3), first_of(5)))
    assert statuses.tolist() == [EventStatus.LATE, EventStatus.FOLDED, EventStatus.TAKEN]


def test_rewinding_goes_on_after_the_last_month_in_the_past():
    updater = closed([2, 9])
    assert updater.rewind(first_of(5) + 10)
    assert updater.network("default").start == first_of(3)


def test_a_state_resumes_only_with_its_own_window_and_zone(tmp_path):
    store = CheckpointStore(tmp_path)
    _, checkpoint = store.load([store.save(Checkpoint(closed([1, 2]).snapshot(), {}))])
    updater = resume(checkpoint, MONTHLY)
    updater.add(at(first_of(3)))
    assert [each.start for each in updater.advance(math.inf)] == [first_of(4)]
    with pytest.raises(StateError, match=r"timezone = Europe/Paris \(not UTC\)"):
        resume(checkpoint, small(window="1mo"))
    with pytest.raises(StateError, match="window = 1mo"):
        resume(checkpoint, small(window="30d", timezone="Europe/Paris"))


def test_the_report_names_and_pools_the_months_of_the_zone():
    recorder, months = Recorder(MONTHLY), [first_of(month) for month in range(1, 6)]
    for update, network in steps(at(*months[:3]), MONTHLY):
        recorder.score_and_add(update, network)
    text = Page(replay_page("months", recorder)).text
    assert "Windows from 2024-01-01 to 2024-03-31, Europe/Paris" in text
    assert "Forecast for 2024-04-01 to 2024-04-30" in text
    assert "window=1mo, origin=0, timezone=Europe/Paris" in text
    assert Periods(np.array(months[:4]), MONTHLY.grid, 2).edges.tolist() == months[::2]
