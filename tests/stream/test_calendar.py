"""Windows that follow the calendar and the clocks of a time zone."""

import math
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamdeen.errors import SettingsError
from streamdeen.settings import Settings, validate
from streamdeen.stream.limits import MAX_TIME
from streamdeen.stream.windows import WindowGrid
from streamdeen.stream.zones import zone_clock
from streamdeen.text import format_time

ZONES = [
    *("UTC", "Europe/Paris", "Asia/Kathmandu", "Australia/Lord_Howe", "Pacific/Apia"),
    *("America/Sao_Paulo", "America/Havana", "America/St_Johns"),
]
PANDAS_PERIODS = {"6h": "h", "1d": "D", "1w": "W-SUN", "1mo": "M", "3mo": "Q", "1y": "Y"}


def grid_of(window, timezone="UTC", origin=0):
    return validate(Settings, {"window": window, "timezone": timezone, "origin": origin}).grid


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


@st.composite
def zoned_times(draw):
    """A zone and a time, which is often near a change of the zone's clocks."""
    zone = draw(st.sampled_from(ZONES))
    changes = zone_clock(zone).begins
    changes = changes[abs(changes) < MAX_TIME]
    if not len(changes) or draw(st.booleans()):
        return zone, draw(st.integers(-6 * 10**10, int(MAX_TIME)))
    change = changes[draw(st.integers(0, 250) | st.integers(0, len(changes))) % len(changes)]
    return zone, int(change) + draw(st.integers(-4000, 4000) | st.integers(-90000, 90000))


@settings(max_examples=300)
@given(zoned_times(), st.sampled_from(list(PANDAS_PERIODS)))
@example(("America/St_Johns", unix("2006-10-28T23:30-03:30")), "1d")  # set back over midnight
def test_a_window_runs_from_when_pandas_first_shows_its_period_to_the_next(zoned, window):
    (zone, time), grid = zoned, grid_of(window, zoned[0])
    start = grid.start_of(time)
    end = grid.end_of(start)
    assert start <= time < end
    seconds = np.array([start - 3600, start - 1, start, time, end - 1, end], "datetime64[s]")
    local = pd.DatetimeIndex(seconds, tz="UTC").tz_convert(zone).tz_localize(None)
    periods = local.to_period(PANDAS_PERIODS[window]).asi8 // (6 if window == "6h" else 1)
    *before, first, middle, last, after = periods
    assert max(before) < first == last < after
    assert middle == first or local[3] < local[2]  # unless the clock has been set back


@given(
    zoned_times(),
    st.sampled_from(["1s", "15m", "1h", "90m", "5h", "1d", "7d", "2w", "1mo", "5mo", "10y"]),
    st.just(0) | st.integers(-int(MAX_TIME), int(MAX_TIME)),
)
def test_windows_tile_time_alike_for_arrays_and_single_times(zoned, window, origin):
    grid = grid_of(window, zoned[0], origin)
    times = zoned[1] + np.arange(-8, 8) * grid.width / 3.3
    times = times[abs(times) <= MAX_TIME]
    starts = [grid.start_of(time) for time in times]
    assert grid.starts(times).tolist() == starts
    assert grid.starts(np.append(times, -MAX_TIME))[:-1].tolist() == starts
    for start, time in zip(starts, times, strict=True):
        end = grid.end_of(start)
        assert grid.start_of(end - 1) == start <= time < end == grid.start_of(end)


@pytest.mark.parametrize(
    ("window", "zone", "origin", "starts"),
    [
        ("1w", "UTC", 0, "1969-12-22T00:00Z 1969-12-29T00:00Z 1970-01-05T00:00Z"),
        ("2w", "UTC", 0, "1970-01-05T00:00Z 1970-01-19T00:00Z"),
        ("7d", "Europe/Paris", 0, "2024-03-28T00:00+01 2024-04-04T00:00+02"),
        ("24h", "Europe/Paris", 0, "2024-10-27T00:00+02 2024-10-28T00:00+01"),
        ("1d", "America/Sao_Paulo", 0, "2018-11-03T00:00-03 2018-11-04T01:00-02"),
        ("1d", "America/Havana", 0, "2023-11-05T00:00-04 2023-11-06T00:00-05"),
        ("1d", "Pacific/Apia", 0, "2011-12-29T00:00-10 2011-12-31T00:00+14 2012-01-01T00:00+14"),
        ("1h", "Asia/Kolkata", 0, "2024-01-01T00:00+05:30 2024-01-01T01:00+05:30"),
        ("1h", "Asia/Kathmandu", 0, "2024-01-01T00:00+05:45 2024-01-01T01:00+05:45"),
        ("1h", "Europe/Paris", 0, "2024-10-27T02:00+02 2024-10-27T02:00+01 2024-10-27T03:00+01"),
        ("1m", "Europe/Paris", 0, "2024-10-27T02:59+02 2024-10-27T02:00+01 2024-10-27T02:01+01"),
        ("6h", "Europe/Paris", 0, "2024-03-31T00:00+01 2024-03-31T06:00+02"),
        ("5h", "Asia/Kolkata", 0, "1970-01-01T00:00Z 1970-01-01T05:00Z"),
        ("1d", "Europe/Paris", "2024-01-01T06:00", "2024-03-30T06:00+01 2024-03-31T06:00+02"),
        ("1d", "Europe/Paris", "2024-07-01T06:00Z", "2024-01-01T08:00+01 2024-01-02T08:00+01"),
        ("1d", "America/Sao_Paulo", "2018-11-04", "2018-11-04T01:00-02 2018-11-05T00:00-02"),
        ("1w", "UTC", "2024-03-03", "2024-02-25T00:00Z 2024-03-03T00:00Z"),
        ("1y", "UTC", "2020-04-06", "1960-04-06T00:00Z 1961-04-06T00:00Z"),
        ("1mo", "UTC", "2024-01-31", "2024-01-31T00:00Z 2024-02-29T00:00Z 2024-03-31T00:00Z"),
        ("3mo", "UTC", "2024-02-01", "2023-11-01T00:00Z 2024-02-01T00:00Z"),
        ("1mo", "UTC", "1970-01-01", "2024-02-01T00:00Z 2024-03-01T00:00Z"),
    ],
)
def test_these_windows_follow_each_other(window, zone, origin, starts):
    grid, starts = grid_of(window, zone, origin), list(map(unix, starts.split()))
    assert grid.starts(np.array(starts) + 0.5).tolist() == starts
    assert [grid.end_of(start) for start in starts[:-1]] == starts[1:]
    assert np.diff(starts).max() <= grid.longest


@pytest.mark.parametrize("window", ["1h", "1d", "1w", "1mo", "3000y"])
def test_an_infinite_time_lies_beyond_every_event(window):
    grid = grid_of(window, "Europe/Paris")
    assert grid.start_of(math.inf) >= grid.end_of(grid.start_of(MAX_TIME))
    assert grid.start_of(-math.inf) < grid.start_of(-MAX_TIME)
    assert grid.starts(np.zeros(0)).tolist() == []


def test_durations_in_utc_stay_plain_seconds_from_the_epoch():
    assert {Settings(window=each).window for each in ("1d", "24h", "86400", 86400)} == {86400}
    grid = grid_of("7d")
    assert type(grid) is WindowGrid
    assert grid.start_of(8 * 86400) == 7 * 86400


def test_a_calendar_window_has_one_spelling_and_survives_being_stored():
    made = Settings(window=" 024mo", timezone="Europe/Paris", origin="2024-04-01")
    stored = made.model_dump()
    assert (stored["window"], stored["origin"]) == ("2y", unix("2024-04-01T00:00+02"))
    assert Settings(**stored) == made


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (["1.5mo"], "a whole number of calendar weeks"),
        (["1M"], "like 1w, 3mo or 1y"),
        (["0w"], "greater than 0"),
        (["0"], "greater than 0"),
        (["4000y"], "3,000 years"),
        (["1d", "Paris", "2024-01-01"], "a name like UTC or Europe/Paris"),
        (["1w", "UTC", "1970-01-01"], "means no origin"),
    ],
)
def test_a_mistake_is_explained(given, cause):
    with pytest.raises(SettingsError, match=cause):
        grid_of(*given)


def test_times_are_shown_in_the_zone():
    time = unix("2024-03-31T22:00Z")
    assert format_time(time) == "2024-03-31T22:00:00Z"
    assert format_time(time, "Europe/Paris") == "2024-04-01T00:00:00+02:00"
    assert format_time(-MAX_TIME, "Europe/Paris") == "Unix time -100000000000"
