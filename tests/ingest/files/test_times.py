"""Reading times as numbers in any unit, and as dates in many spellings."""

import math

import pyarrow as pa
import pytest

from streamdeen.ingest import times as shared

T = 1710858600  # 2024-03-19 14:30 UTC
MIDNIGHT = 1710806400


def log(*times):
    return "src\tdst\ttime\n" + "".join(f"a\tb\t{time}\n" for time in times)


@pytest.fixture
def seconds(rows):
    return lambda *times, **flags: [row[2] for row in rows(log(*times), **flags)]


SPELLINGS = {
    T: [
        *(T * 1000**n for n in range(4)),
        "1.7108586e9",
        "2024-03-19T14:30:00Z",
        "2024-03-19 14:30",
        "2024-03-19T15:30:00+01:00[Europe/Paris]",
        "2024-03-19T23:30:00[Asia/Tokyo]",
        "03/19/2024-14:30",
        "2024-03-19T16:30:00+02:00",
        "2024-03-19 09:30:00 -0500",
        "2024-03-19 14:30:00 UTC",
        "2024/3/19 14:30",
        "19.03.2024 14:30",
        "19/03/2024, 14:30:00",
        "3/19/24 2:30 PM",
        "19-Mar-24 14:30",
        "March 19th, 2024 at 2:30 p.m.",
        "Tue, 19 Mar 2024 07:30:00 -0700 (PDT)",
        "Tue Mar 19 14:30:00 +0000 2024",
        "19/Mar/2024:20:00:00 +0530",
        "20240319143000",
        "20240319T143000Z",
    ],
    T + 0.25: [f"{T}.25", f"{T},25", f"{T}250", "2024-03-19T14:30:00.250000000Z"],
    MIDNIGHT: ["2024-03-19", "20240319", "19 March 2024", "3/19/2024 12:00 AM"],
    -86400: ["-86400", "1969-12-31", "12/31/69"],
}


@pytest.mark.parametrize(
    ("text", "expected"), [(text, time) for time, texts in SPELLINGS.items() for text in texts]
)
def test_spellings(seconds, text, expected):
    assert seconds(text) == [expected] == shared.from_texts(pa.array([str(text)])).tolist()


def test_zones_may_differ_or_be_absent(seconds):
    assert seconds("2024-03-19T14:30:00", "2024-03-19T15:30+01", "2024-03-19 14:30Z") == [T] * 3


def test_one_row_settles_the_order_of_day_and_month(seconds):
    first = MIDNIGHT - 18 * 86400
    assert seconds("1/3/2024", "19/3/2024") == [first, MIDNIGHT]
    assert seconds("3/1/2024", "3/19/2024") == [first, MIDNIGHT]
    assert seconds("01.03.2024") == [first]
    assert seconds("1/3/2024", time_format="%d/%m/%Y") == [first]


def test_an_outlier_does_not_change_the_unit(seconds):
    assert seconds(0, T * 1000, T * 1000) == [0, T, T]


def test_the_flags_set_the_unit_or_the_format(seconds):
    assert seconds(0, 1500, time_unit="ms") == [0, 1.5]
    assert seconds(20240319, time_unit="s") == [20240319]
    assert seconds(1970, 1971, time_format="%Y") == [0, 365 * 86400]
    assert seconds("19|3|24 15h30 +0100", time_format="%d|%m|%y %Hh%M %z") == [T]


@pytest.mark.parametrize(
    ("times", "flags", "message"),
    [
        ([T, T * 1000, T], {}, f"line 3: time '{T}000' is out of range for time in seconds"),
        ([T * 1000, T, T * 1000], {}, f"line 3: time '{T}' is not in milliseconds"),
        (["1/1/24", "1/3/24"], {}, "line 3: time '1/3/24' may have the day or the month first"),
        (["19/3/24", "20/3/24", "3/21/24"], {}, "line 4: time '3/21/24' does not have the day"),
        (["2024-03-19", "2024-02-30"], {}, "line 3: time '2024-02-30' is not a known spelling"),
        (["2024-03-19 14:30 CST"], {}, "--time-format"),
        ([867, "14 520", "29 283"], {}, "line 3: time '14 520' is not a number"),
        (["2024-03-19 25:30"], {}, "--time-format"),
        (["2024-03-19"], {"time_format": "%d/%m/%Y"}, "line 2: time '2024-03-19' does not match"),
        ([T], {"time_format": "%Q"}, "not a strptime pattern"),
        ([T], {"time_format": "yyyy-MM-dd"}, "not a strptime pattern"),
        ([T], {"time_unit": "days"}, "must be d, h, m, s, ms, us or ns"),
        ([T], {"time_unit": "s", "time_format": "%Y"}, "not both"),
    ],
)
def test_refusals(refusal, times, flags, message):
    assert message in refusal(log(*times), **flags)


def test_spreadsheet_day_numbers_are_not_taken_for_seconds(refusal):
    assert "day number" in refusal("From,To,Date\na,b,45370.6\n")
    assert "day number" in refusal(log(45370.6, 45371))


@pytest.mark.parametrize(
    ("text", "flags", "utc"),
    [
        ("2024-03-19 15:30", {}, "2024-03-19 14:30"),
        ("2024-07-19 15:30", {}, "2024-07-19 13:30"),
        ("2050-07-19 15:30", {}, "2050-07-19 13:30"),
        ("19 March 2024", {}, "2024-03-18 23:00"),
        ("1/3/24 15:30", {"time_format": "%d/%m/%y %H:%M"}, "2024-03-01 14:30"),
        ("2024-03-31 02:30", {}, "2024-03-31 01:30"),  # This time did not exist.
        ("2024-03-31 03:00", {}, "2024-03-31 01:00"),
        ("2024-10-27 02:30", {}, "2024-10-27 00:30"),  # This one came twice.
        ("2024-10-27 03:00", {}, "2024-10-27 02:00"),
        ("2024-03-19 14:30Z", {}, "2024-03-19 14:30"),
        ("19.3.2024 14:30 UTC", {}, "2024-03-19 14:30"),
        ("20240319T143000Z", {}, "2024-03-19 14:30"),
        (T, {}, "2024-03-19 14:30"),
    ],
)
def test_the_zone_is_that_of_times_without_one(seconds, text, flags, utc):
    assert seconds(text, timezone="Europe/Paris", **flags) == seconds(utc)


def test_values_that_stand_alone_do_not_affect_each_other():
    texts = [str(T), f"{T}000", "3/19/24 2:30 PM", "19/3/24 14:30", "1/3/24", "soon", None]
    found = shared.from_texts(pa.array(texts)).tolist()
    assert found[:4] == [T] * 4
    assert all(map(math.isnan, found[4:]))
