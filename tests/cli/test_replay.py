import json

import pytest
from benchmarks.harness import flags

from streamdeen import replay as replaying
from streamdeen.cli import main
from streamdeen.replay import Output
from tests.support.streams import (
    SMALL,
    alarms_of,
    events_of,
    forecast,
    in_windows,
    run,
    small,
    teams,
    with_floods,
    write_csv,
)

EVENTS = with_floods(teams())


@pytest.fixture
def replay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(replaying, "BATCH", 70)

    def command(events, **options):
        return main(
            ["replay", write_csv(tmp_path / "events.csv", events), *flags(**SMALL | options)]
        )

    return command


def read(path):
    return list(map(json.loads, path.read_text().splitlines()))


@pytest.fixture(scope="module")
def surprises():
    settings = small(surprise_rate=0.1)
    found = alarms_of(run(EVENTS, settings), settings)
    assert len(found) >= 5
    return found


def test_standard_output_holds_the_messages_and_nothing_else(replay, capsys):
    assert replay(EVENTS, output="-") == 0
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == forecast(EVENTS)


def test_the_summary_shows_ids_as_text(replay, capsys):
    rows = [("[red]x", "\x1b[2Jy", time) for time in (0, 100, 200)]
    assert replay(events_of(*rows, ("z", "z", 0))) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("[red]x", r"\x1b[2Jy", "1 self-loops", "recall at 10"))
    assert "\x1b" not in shown


def interrupt_once(monkeypatch, *, after):
    """Save after every window, and press Ctrl-C in the middle of the write with this number."""
    real, calls = Output.write, []

    def interrupted(output, data):
        calls.append(data)
        real(output, data[:99] if len(calls) == after else data)
        if len(calls) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(replaying, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(Output, "write", interrupted)
    return calls


@pytest.mark.parametrize("writes", [1, 4, 8])
def test_an_interrupted_run_resumes_to_the_same_file(replay, tmp_path, monkeypatch, writes):
    calls = interrupt_once(monkeypatch, after=writes)
    assert replay(EVENTS, state="state", output="out") == 130
    assert replay(EVENTS, state="state", output="out") == 0
    assert read(tmp_path / "out") == forecast(EVENTS)
    assert len(calls) == 8 + 1


@pytest.mark.parametrize("grown", [EVENTS, EVENTS.slice(200)], ids=["same file", "next file"])
def test_a_later_run_completes_the_window_that_the_last_file_ended_in(replay, tmp_path, grown):
    for events in (EVENTS.slice(0, 200), grown, grown):
        assert replay(events, state="state", output="out") == 0
    assert read(tmp_path / "out") == forecast(EVENTS)


def test_separate_outputs_repeat_no_forecast(replay, tmp_path):
    replay(in_windows(EVENTS, 0, 4), state="state", output="first")
    replay(in_windows(EVENTS, 4, 8), state="state", output="second")
    assert read(tmp_path / "first") + read(tmp_path / "second") == forecast(EVENTS)


def test_events_from_before_the_state_are_reported(replay, capsys):
    replay(EVENTS, state="state")
    replay(events_of(("a", "b", 0)), state="state")
    assert "1 events were left out: their window closed too long ago" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 2}, "lag = 3 (not 2)"),
        ({"output": "events.csv"}, "would overwrite the events"),
        ({"output": "no/such/folder"}, "cannot write no/such/folder"),
        ({"surprises": "./events.csv"}, "--surprises would overwrite the events"),
        ({"surprises": "./out"}, "--surprises and --output both name out"),
        ({"surprises": "-", "output": "-"}, "--surprises and --output both name"),
        ({"surprises": "state"}, "--surprises and --state both name state"),
        ({"surprises": "s", "report": "s"}, "--report would overwrite s"),
        ({"surprises": "no/such/folder"}, "cannot write no/such/folder"),
        ({"surprises": "s", "surprise_ignore": "none"}, "ignore from none: No such file"),
        ({"surprises": "out2", "surprise_ignore": "./out2"}, "would overwrite the ids in"),
        ({"surprises": "s", "surprise_rate": 1}, "--surprise-rate is '1'"),
        ({"state": "events.csv"}, "cannot write to events.csv"),
        ({"state": "new", "output": "-", "max_window_events": 5}, "--max-window-events"),
    ],
)
def test_a_failure_is_one_line_and_harms_no_file(replay, tmp_path, capsys, options, message):
    replay(EVENTS.slice(0, 100), state="state", output="out")
    before = (tmp_path / "out").read_bytes()
    assert replay(EVENTS, **{"state": "state", "output": "out"} | options) != 0
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert (tmp_path / "out").read_bytes() == before


def test_surprises_alone_go_to_standard_output_at_one_percent(replay, capsys):
    assert replay(EVENTS, surprises="-") == 0
    shown = capsys.readouterr()
    pairs = [x for x in map(json.loads, shown.out.splitlines()) if x["kind"] == "pair"]
    judged = sum(x["closed"]["pairs"] for x in forecast(EVENTS) if x.get("score"))
    assert 0 < len(pairs) <= judged / 100
    assert f"Flagged {len(pairs)} of {judged} pairs" in shown.err


@pytest.mark.parametrize("writes", [5, 8, 16])
def test_an_interrupted_run_resumes_to_the_same_surprises(
    replay, tmp_path, monkeypatch, surprises, writes
):
    interrupt_once(monkeypatch, after=writes)
    options = {"state": "state", "output": "out", "surprises": "odd", "surprise_rate": 0.1}
    assert [replay(EVENTS, **options) for _ in range(2)] == [130, 0]
    assert read(tmp_path / "odd") == surprises
    assert read(tmp_path / "out") == forecast(EVENTS)


def test_a_later_run_judges_the_whole_of_the_window_that_was_cut(replay, tmp_path, surprises):
    for events in (EVENTS.slice(0, 30), EVENTS.slice(0, 230), EVENTS, EVENTS):
        assert replay(events, state="state", surprises="odd", surprise_rate=0.1) == 0
    assert read(tmp_path / "odd") == surprises


def test_separate_files_repeat_no_surprise(replay, tmp_path, surprises):
    for first, name in ((0, "first"), (4, "second")):
        events = in_windows(EVENTS, first, first + 4)
        replay(events, state="state", output="out", surprises=name, surprise_rate=0.1)
    assert read(tmp_path / "first") + read(tmp_path / "second") == surprises
    assert read(tmp_path / "out") == forecast(EVENTS)
