"""What `streamdeen feed` decides to send, seen without a broker."""

from datetime import datetime

import pytest

from streamdeen.cli import feed, main


@pytest.fixture
def plan_for(tmp_path, monkeypatch):
    path, plans = tmp_path / "events.csv", []
    monkeypatch.setattr(feed, "create_missing", lambda *_: None)
    monkeypatch.setattr(feed, "feed", lambda _connection, _events, plan, _done: plans.append(plan))

    def plan_for(*options, time="1709251200"):
        path.write_text(f"src,dst,time,size\nana,bo,{time},2\n")
        command = ["feed", str(path), "--bootstrap-servers", "localhost:9092", "--topic", "events"]
        assert main([*command, *options]) == 0
        return plans[-1]

    return plan_for


@pytest.mark.parametrize(
    "option",
    [
        "--columns=dst,src,time",
        "--weight-column=size",
        "--network-column=size",
        "--split=;",
        "--time-unit=ms",
    ],
)
def test_events_that_were_read_under_an_option_are_marked_as_read(plan_for, option):
    assert plan_for(option).verbatim


def test_other_events_are_left_to_the_daemons_options(plan_for):
    assert not plan_for("--timezone=Europe/Paris").verbatim


@pytest.mark.parametrize(
    ("close", "declared"),
    [
        ("1d", "2024-03-16T10:00+01:00"),
        ("3w", "2024-04-05T10:00+02:00"),
        ("1mo", "2024-04-15T10:00+02:00"),
        ("0", None),
    ],
)
def test_close_declares_a_duration_or_a_stretch_of_the_calendar(plan_for, close, declared):
    plan = plan_for("--timezone=Europe/Paris", "--close", close, time="2024-03-15T10:00")
    assert plan.watermark == (declared and datetime.fromisoformat(declared).timestamp())
