import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from benchmarks.harness import flags

from streamdeen.cli import main
from tests.report.reading import Page
from tests.support.streams import (
    SMALL,
    backtest,
    events_of,
    forecast,
    in_windows,
    small,
    teams,
    write_csv,
)

EVENTS = teams()


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, events=EVENTS, **options):
        settings = {"window": SMALL["window"]} if name == "fit" else SMALL
        write_csv(Path("events.csv"), events)
        return main([name, "events.csv", *flags(**settings | {"report": "r.html"} | options)])

    return run


def written_report():
    return Page(Path("r.html").read_text(encoding="utf-8"))


def test_a_replay_report_agrees_with_the_messages(command):
    assert command("replay", output="out") == 0
    messages = list(map(json.loads, Path("out").read_text().splitlines()))
    assert messages == forecast(EVENTS)
    page, windows = written_report(), [each for each in messages if each["type"] == "window"]
    hits, pairs = (sum(each["score"][key] for each in windows[1:]) for key in ("hits", "pairs"))
    assert page.row("streamdeen")[2] == f"{round(hits / pairs, 3):.1%}"
    assert f"All links ({pairs} to find)" in page.text
    best = windows[-1]["top_links"][0]
    assert [best["src"], best["dst"], f"{round(best['p'], 3):.1%}"] in page.rows
    assert page.tags["svg"] == 8


def test_an_evaluate_report_has_the_figures_of_the_json(command):
    assert command("evaluate", output="figures.json", top_k=2) == 0
    found, page = json.loads(Path("figures.json").read_text()), written_report()
    assert found == backtest(EVENTS, small(top_k=2))
    assert f"over {found['windows']} scored windows" in page.text
    for name in ("EdgeBank", "decayed counts", "common neighbours", "popularity"):
        figures, row = found["methods"][name], page.row(name)
        assert row[2] == f"{round(figures['recall'], 3):.1%}"
        assert row[5] == f"{figures['mrr']:.3f}"


def test_the_page_asks_for_nothing_and_keeps_names_as_text(command):
    name, network = '"><script>$\\x{$&amp;\x1b', "<img/src=//host>$^$"
    rows = [(name, "b", time, 1.0, network) for time in (0, 100, 200)]
    events = pa.concat_tables([events_of(*rows), in_windows(EVENTS, 0, 1)]).sort_by("time")
    Path("in.jsonl").write_text("\n".join(map(json.dumps, events.to_pylist())))
    assert main(["replay", "in.jsonl", *flags(**SMALL, report="r.html")]) == 0
    page = written_report()
    assert page.row(network)[1:4] == ["2", "3", "2"]
    assert name.replace("\x1b", r"\x1b") in page.text
    assert not page.tags.keys() & {"script", "img", "link", "iframe", "image"}
    assert len(set(page.ids)) == len(page.ids)
    assert page.references
    assert set(page.references) <= {f"#{each}" for each in page.ids}
    assert not re.search(r"url\(|@import|https?:", page.source)


@pytest.mark.parametrize("directed", [False, True])
def test_the_surprises_agree_with_their_file_and_keep_ids_as_text(command, directed):
    name = "<script>$x$&amp;"
    reaching = events_of(*((name, f"{team}{member}", 750) for team in "abc" for member in range(4)))
    events = pa.concat_tables([EVENTS, reaching]).sort_by("time")
    switch = {"directed": True} if directed else {}
    assert command("replay", events, surprises="odd", surprise_rate=0.05, **switch) == 0
    page, found = written_report(), list(map(json.loads, Path("odd").read_text().splitlines()))
    counts = [sum(each["kind"] == kind for each in found) for kind in ("vertex", "pair")]
    assert re.search(
        r"for {} of \d+ active vertices and {} of \d+ pairs".format(*counts), page.text
    )
    vertex = next(each for each in found if (each["kind"], each["src"]) == ("vertex", name))
    reasons = " ".join(each["text"] for each in vertex["reasons"])
    assert [name, reasons, f"{vertex['p_value']:.2g}"] in [row[1:] for row in page.rows]
    assert (page.tags["svg"], page.tags["script"]) == (9, 0)


def test_one_window_has_no_surprises_to_show(command):
    assert command("replay", in_windows(EVENTS, 0, 1), surprise_rate=0.01) == 0
    assert "It takes a window that was forecast" in written_report().text


def test_a_resumed_run_reports_its_own_windows(command):
    first = write_csv(Path("first.csv"), in_windows(EVENTS, 0, 4))
    main(["replay", first, *flags(**SMALL, state="state")])
    assert command("replay", state="state") == 0
    assert "in 5 windows" in written_report().text
    assert "over 4 scored windows" in written_report().text


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (in_windows(EVENTS, 0, 1), "No accuracy to show"),
        (events_of(("a", "b", 0), ("c", "d", 300)), "No accuracy to show"),
        (events_of(("a", "b", 0), ("a", "b", 100)), "There were none to find"),
        (events_of(("a", "a", 0)), "Nothing to show"),
    ],
    ids=["one window", "only new vertices", "no new link", "self-loops"],
)
def test_little_data_is_said_to_be_little(command, events, words):
    assert command("replay", events) == 0
    assert words in written_report().text
    assert "nan" not in written_report().source


@pytest.mark.parametrize("name", ["replay", "evaluate", "fit"])
@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ("./events.csv", "--report would overwrite events.csv"),
        ("link", "--report would overwrite events.csv"),
        ("out", "--report would overwrite out"),
        ("no/r.html", "cannot write no/r.html: No such file"),
        ("events.csv/r.html", "Not a directory"),
        (".", "Is a directory"),
        ("-", "takes the name of a file"),
    ],
)
def test_a_bad_path_fails_first_and_harms_no_file(command, capsys, name, report, cause):
    events = Path(write_csv(Path("events.csv"), EVENTS)).read_text()
    os.link("events.csv", "link")
    Path("out").write_text("src,dst\na0,a1\n")
    pairs = {"pairs": "events.csv"} if name == "fit" else {}
    assert command(name, report=report, output="out", **pairs) != 0
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert (Path("events.csv").read_text(), Path("out").read_text()) == (events, "src,dst\na0,a1\n")


def test_a_run_that_fails_leaves_the_report_as_it_was(command):
    assert command("evaluate", in_windows(EVENTS, 0, 1)) == 1
    assert not Path("r.html").exists()
    Path("r.html").write_text("the last one")
    assert command("evaluate", in_windows(EVENTS, 0, 1)) == 1
    assert Path("r.html").read_text() == "the last one"


def test_the_command_line_starts_without_matplotlib():
    modules = ", ".join(f"streamdeen.cli.{name}" for name in ("replay", "evaluate", "fit"))
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
