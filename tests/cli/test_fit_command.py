import csv
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest
from benchmarks.harness import flags

from streamdeen.cli import main
from streamdeen.cli.output_files import write_csv
from tests.support import planted


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name="v{}".format, **options):
        pyarrow.csv.write_csv(pa.table(planted.columns(name)), "events.csv")
        return main(["fit", "events.csv", *flags(**planted.SETTINGS | options)])

    return run


def read(path):
    with Path(path).open(newline="") as file:
        return list(csv.reader(file))


def test_pairs_are_scored_in_their_order(fit, capsys):
    Path("pairs.csv").write_text("src,dst\nv3,v1\nunseen,v1\nv1,v3\n")
    assert fit(pairs="pairs.csv", output="scores.csv") == 0
    header, *rows = read("scores.csv")
    assert header == ["src", "dst", "p"]
    assert [row[:2] for row in rows] == read("pairs.csv")[1:]
    assert all(0 < float(row[2]) < 1 for row in rows)
    assert "1 have an id that is not in the events" in capsys.readouterr().err


def test_the_summary_and_the_tables_keep_ids_as_text(fit, capsys):
    assert fit(name="=[red]\x1b{}".format, tables="out") == 0
    out = capsys.readouterr().out
    assert f"Vertices: {len(planted.slots()[-1].states)}," in out
    assert "=[red]\\x1b" in out
    assert "\x1b" not in out
    for name in ("edges", "memberships"):
        assert all(row[1].startswith("'=[red]") for row in read(f"out/{name}.csv")[1:])
    assert len(read("out/births.csv")) == 1 + planted.SLOTS


def test_only_what_could_be_a_formula_is_changed(tmp_path):
    plain = ["007", "-5", "@ana", "+44 (0) 20-7946", "a=b", 'say "hi", bo', "two\nlines", "é"]
    risky = ["=1+1", "+cmd|' /C calc'!A0", "-2+3", "@SUM(A1)", "\t=A1"]
    write_csv(tmp_path / "ids.csv", [pa.table({"id": pa.array(plain + risky, pa.large_string())})])
    assert [row[0] for row in read(tmp_path / "ids.csv")[1:]] == plain + [f"'{r}" for r in risky]


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"output": "scores.csv"}, 2, "--output is for the scores of --pairs"),
        ({"pairs": "pairs.csv", "output": "./pairs.csv"}, 2, "would overwrite pairs.csv"),
        ({"pairs": "missing.csv"}, 1, "missing.csv: no such file"),
        ({"pairs": "events.csv", "output": "no/scores.csv"}, 1, "cannot write no/scores.csv"),
        ({"tables": "events.csv"}, 1, "cannot make the folder events.csv"),
        ({"communities": 0}, 2, "--communities is '0'"),
    ],
)
def test_a_mistake_gets_one_line(fit, capsys, options, status, cause):
    assert fit(**options) == status
    assert cause in capsys.readouterr().err.splitlines()[-1]
