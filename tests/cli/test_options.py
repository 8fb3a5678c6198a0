import re
import socket
import subprocess
import sys
from importlib import import_module

import pytest

from streamdeen.cli import _COMMANDS, main, replay
from streamdeen.kafka import client


@pytest.fixture
def parse_replay(monkeypatch):
    seen = []
    monkeypatch.setattr(replay, "run", seen.append)

    def parse(*flags):
        assert main(["replay", "events.csv", *flags]) == 0
        return seen.pop()

    return parse


def test_a_flag_beats_a_variable_which_beats_the_file(parse_replay, tmp_path, monkeypatch):
    config = tmp_path / "streamdeen.toml"
    config.write_text(
        'window = "1h"\nlag = 2\ntop-k = 3\ndirected = true\ninput_topic = "of serve"'
    )
    monkeypatch.setenv("STREAMDEEN_CONFIG", str(config))
    monkeypatch.setenv("STREAMDEEN_LAG", "5")
    monkeypatch.setenv("STREAMDEEN_TOP_K", "6")
    options = parse_replay("--top-k", "7", "--no-directed")
    assert (options.window, options.lag, options.top_k, options.directed) == (3600, 5, 7, False)


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("15m", 900), ("1.5h", 5400), ("7d", 604800), ("60", 60)]
)
def test_durations(parse_replay, text, seconds):
    assert parse_replay("--window", text).window == seconds


def test_an_origin_in_iso_8601(parse_replay):
    assert parse_replay("--window=7d", "--origin=1970-01-05T01:00+01:00").origin == 4 * 86400


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("replay x", "--window is required"),
        ("replay x --window 1x", "--window is '1x': a window is a duration like 90s"),
        ("replay x --window 1h --bad-rows ignore", "should be 'stop' or 'skip'"),
        ("preview", "give files of events, or --bootstrap-servers and --topic"),
        ("preview --topic a --bootstrap-servers kafka://b:1", "HOST:PORT"),
        ("replay x --window 0s", "--window is '0s'"),
        ("replay x --window 1h --dynamics walk", "should be 'attas' or 'rw'"),
        ("replay x --window 1h --config absent.toml", "cannot read absent.toml"),
        ("tail --topic a/b --bootstrap-servers localhost:1", "--topic is 'a/b'"),
        ("tail --topic a --bootstrap-servers kafka://b:1", "HOST:PORT"),
        (
            "serve --window 1h --state s --input-topic a --output-topic a "
            "--bootstrap-servers localhost:1",
            "both read and written",
        ),
    ],
)
def test_a_wrong_setting_is_one_line(capsys, command, message):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_wrong_value_is_named_by_where_it_came_from(tmp_path, monkeypatch, capsys):
    config = tmp_path / "streamdeen.toml"
    config.write_text("lag = 0")
    monkeypatch.setenv("STREAMDEEN_WINDOW", "soon")
    assert main(["replay", "x", "--config", str(config)]) == 2
    config.write_text("lags = 1")
    assert main(["replay", "x", "--config", str(config)]) == 2
    errors = capsys.readouterr().err
    assert all(
        text in errors for text in ("STREAMDEEN_WINDOW is 'soon'", f"lag in {config}", "'lags'")
    )


def test_an_unreachable_broker_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr(client, "_BOOTSTRAP_MS", 500)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        servers = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["tail", "--topic", "a", "--bootstrap-servers", servers]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"cannot connect to Kafka at {servers}" in line


@pytest.mark.parametrize(
    ("command", "unneeded"),
    [
        ("", "numpy"),
        ("tail", "numpy"),
        ("feed", "numba"),
        *((name, "tensorflow") for name in ("replay", "evaluate", "serve", "fit")),
    ],
)
def test_help_does_not_wait_for_what_a_command_does_not_need(command, unneeded):
    given = [sys.executable, "-X", "importtime", "-m", "streamdeen", *command.split(), "--help"]
    done = subprocess.run(given, capture_output=True, text=True, check=True)
    assert ("Print a topic's messages" in done.stdout) == (command in ("", "tail"))
    assert "pydantic" in done.stderr
    assert unneeded not in done.stderr


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_lists_every_option_under_a_heading(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    shown = capsys.readouterr().out
    headings = re.findall(r"^(\S.*):$", shown, flags=re.MULTILINE)
    assert (headings[0] == "required", headings[-1]) == (
        command not in ("preview", "forget"),
        "general",
    )
    required = shown.partition("\nrequired:\n")[2].split("\n\n")[0]
    for name, field in import_module(f"streamdeen.cli.{command}").Arguments.model_fields.items():
        assert field.description
        listed = re.compile(rf"^  (--{name.replace('_', '-')}|{name.upper()})[ ,]", re.MULTILINE)
        assert listed.search(shown)
        assert bool(listed.search(required)) == field.is_required()


@pytest.mark.parametrize(
    "options",
    [
        "--columns 1,2",
        "--time-unit days",
        "--time-format day",
        "--encoding runes",
        "--time-format %Y --time-unit s",
    ],
)
def test_a_wrong_way_to_read_a_file_is_a_failure_to_read(capsys, options):
    assert main(["replay", "x", "--window", "1d", *options.split()]) == 1
    assert capsys.readouterr().err.startswith(f"streamdeen: {options.split()[-2]} is ")


@pytest.mark.parametrize(
    ("command", "option"), [("serve", "--metrics-port"), ("replay", "--output")]
)
def test_help_begins_with_the_dozen_options_that_most_people_need(command, option, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    _, _, required, most_used, *_ = capsys.readouterr().out.split("\n\n")
    first = re.findall(r"^  ([-\w]+)", f"{required}\n{most_used}", flags=re.MULTILINE)
    assert {"--window", "--directed", "--columns", option} <= set(first)
    assert len(first) <= 12
