"""`streamdeen preview` shows how events would be read, and a command that then works."""

import json
import shlex
import subprocess
import sys
from contextlib import closing

import pytest

from streamdeen.cli import main, replay, serve
from streamdeen.ingest.files import reader
from streamdeen.kafka.client import Connection
from streamdeen.kafka.topics import create_missing

T = 1709251200
LOG = "who,whom,at,Weight\n" + "".join(f"v{n % 5},v{n % 7},{T + 600 * n},1\n" for n in range(999))


@pytest.fixture
def preview(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def preview(*arguments):
        assert main(["preview", *arguments]) == 0
        return capsys.readouterr().out

    return preview


def next_arguments(shown, command, monkeypatch):
    """Have a real shell split the suggested command, and return what the command would get."""
    line = shown.splitlines()[-1].replace("streamdeen", "printf '%s\\0'", 1)
    words = subprocess.run(["bash", "-c", line], capture_output=True, text=True, check=True).stdout
    monkeypatch.setattr(command, "run", (seen := []).append)
    assert main(words.split("\0")[:-1]) == 0
    return seen[0]


def test_what_is_left_out_is_counted_and_repeatable_options_are_added_to(
    preview, tmp_path, monkeypatch
):
    rows = [f"{'aA-'[n % 3]},b,{T + n},{'cu'[n % 2]},{n % 5}\n" for n in range(30)]
    (tmp_path / "log.csv").write_text("".join(["src,dst,time,__op,shop\n", *rows]))
    shown = preview("log.csv", "--where", "shop!=0")
    assert "Would leave out 6 rows, by --where" in shown
    arguments = next_arguments(shown, replay, monkeypatch)
    assert (arguments.where, arguments.missing) == (("shop!=0", "__op!=u"), ("-",))
    assert (arguments.fold_case, arguments.bad_rows) == (True, "skip")


@pytest.mark.parametrize("name", ["log.csv", "-it's $(a) [b].csv", "two\nlines\x1b.csv"])
def test_a_file(preview, tmp_path, monkeypatch, name):
    (tmp_path / name).write_text(f"{LOG}[red]\x1b,v1,soon,1\n")
    shown = preview("--columns", "who,whom,at", "--split=-;", "--directed", "--", name)
    assert "\x1b" not in shown
    assert ["v1", "v1", "2024-03-01T00:10:00Z"] in map(str.split, shown.splitlines())
    assert "Size: 999 events among 7 distinct ids" in shown
    assert "Span: 2024-03-01T00:00:00Z to 2024-03-07T22:20:00Z" in shown
    assert "Would refuse 1 bad row" in shown
    assert "line 1001: time 'soon' is not a number" in shown
    assert "Warning: the column 'Weight' is unused" in shown
    assert "first part" not in shown
    arguments = next_arguments(shown, replay, monkeypatch)
    assert f"Suggested: --window {shlex.split(shown.splitlines()[-1])[-2]}" in shown
    assert (len(arguments.read()), arguments.split, arguments.directed) == (999, "-;", True)


def rows(header, row):
    return "".join([header, *(row(n) + "\n" for n in range(60))])


@pytest.mark.parametrize(
    ("text", "added"),
    [
        (rows("user,item,time\n", lambda n: f"{n % 5},{n % 7},{T + n}"), {"bipartite": True}),
        (rows("", lambda n: f"u{n % 5},p{n % 7},{T + n}"), {"bipartite": True}),
        (rows("% bip\n", lambda n: f"{n % 5} {n % 7} {T + n}"), {"bipartite": True}),
        (rows("src,dst,time,note\n", lambda n: f"{n % 5},{n % 7},{T + n},2"), {}),
        (
            rows("src,dst,time,Weight\n", lambda n: f"{n % 5},{n % 7},{T + n},{n + 1}"),
            {"weight_column": "Weight"},
        ),
        (rows("src,dst,time,Weight\n", lambda n: f"{n % 5},{n % 7},{T + n},{n - 9}"), {}),
        (
            rows("", lambda n: f"{n % 5} {n % 7} {1 if n % 9 else -1} {T + n}"),
            {"weight_column": "3", "bad_rows": "skip"},
        ),
        (
            rows("user,item,time\n", lambda n: f"{n % 5},{n % 7};{n % 3},{T + n}"),
            {"bipartite": True, "split": ";"},
        ),
        (
            rows("src,dst,time\n", lambda n: f"Иван Петров {n % 5},Иван Петров {n % 7},{T + n}"),
            {"encoding": "cp1251"},
        ),
    ],
    ids=["names", "ids", "mark", "none", "weight", "no weight", "signs", "two", "code page"],
)
def test_the_command_has_the_options_that_the_warnings_call_for(
    preview, tmp_path, monkeypatch, text, added
):
    (tmp_path / "log").write_text(text, "cp1251")
    arguments = next_arguments(shown := preview("log"), replay, monkeypatch)
    assert arguments.model_dump(exclude_defaults=True, exclude={"events", "window"}) == added
    assert ("Added because of the warnings" in shown) == bool(added)
    assert len(arguments.read()) > 50


def test_the_command_for_a_topic_has_them_too(broker, preview, monkeypatch):
    connection = Connection(bootstrap_servers=broker.servers)
    create_missing(connection, {"doubted": {}}, partitions=1, replication_factor=1)
    values = [{"user": n % 5, "item": n % 7, "paid": T + 3600 * n, "Weight": 2} for n in range(99)]
    with closing(connection.producer()) as producer:
        producer.send("doubted", json.dumps(values).encode()).get()
    shown = preview("--bootstrap-servers", broker.servers, "--topic", "doubted")
    arguments = next_arguments(shown, serve, monkeypatch)
    assert (arguments.bipartite, arguments.weight_column) == (True, "Weight")
    assert (arguments.columns, arguments.window) == ("user,item,paid", 86400)


def test_only_the_start_of_a_large_file_is_read(preview, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "SAMPLE_BYTES", 1000)
    (tmp_path / "log").write_text(LOG)
    shown = preview("log", "--columns", "1,2,3", "--window", "1mo")
    assert "Only the first part of the 19.0 kB was read" in shown
    assert "Size: 51 events" in shown
    assert "Warning: all the events fall in one window" in shown
    assert shown.endswith("--window 1mo\n")


def test_it_needs_neither_tensorflow_nor_numba():
    command = [sys.executable, "-X", "importtime", "-m", "streamdeen", "preview", "-"]
    done = subprocess.run(command, input="a,b,1\n", capture_output=True, text=True, check=True)
    assert "Size: 1 events" in done.stdout
    assert {"pyarrow", "tensorflow", "numba"} & set(done.stderr.split()) == {"pyarrow"}


def test_a_topic(broker, preview, monkeypatch, capsys):
    connection = Connection(bootstrap_servers=broker.servers)
    create_missing(connection, {"previewed": {}, "unused": {}}, partitions=1, replication_factor=1)
    values = [{"by": {"id": n % 5}, "on": n % 7, "at": T + 60 * n} for n in range(3000)]
    with closing(connection.producer()) as producer:
        for value in [b"\x1b nonsense", None, *(json.dumps(each).encode() for each in values)]:
            producer.send("previewed", key=b"k", value=value)
        producer.flush()
    monkeypatch.setenv("STREAMDEEN_SASL_PASSWORD", "hush")
    flags = ["--bootstrap-servers", broker.servers, "--columns", "by.id,on,at"]
    shown = preview(*flags, "--topic", "previewed")
    assert "up to 3,002 records" in shown
    assert "Span: 2024-03-01T00:00:00Z to 2024-03-03T01:59:00Z" in shown
    assert "Would skip 1 tombstones" in shown
    assert "  partition 0, offset 0: " in shown
    assert "hush" not in shown
    assert "\x1b" not in shown
    arguments = next_arguments(shown, serve, monkeypatch)
    assert (arguments.input_topic, arguments.columns) == (("previewed",), "by.id,on,at")
    assert 1800 <= arguments.window <= 6 * 3600
    assert main(["preview", *flags, "--topic", "unused"]) == 1
    assert "found no event in the topic unused" in capsys.readouterr().err
