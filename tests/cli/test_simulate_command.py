import hashlib
import json

import numpy as np
import pyarrow.csv
import pytest
from benchmarks.harness import flags

from streamdeen.cli import main
from streamdeen.ingest.files import read_events


def simulate(**options):
    return main(["simulate", *flags(**{"slots": 4, "edges": 50} | options)])


def test_the_events_fill_their_windows_and_the_truth_is_theirs(tmp_path):
    path = tmp_path / "events.csv"
    assert simulate(output=path, truth=tmp_path, window="7d", dynamics="attas", directed=True) == 0
    times = read_events(str(path)).events["time"].to_numpy()
    assert np.unique(times // (7 * 86400), return_counts=True)[1].tolist() == [50] * 4

    events, edges, states, slots = (
        pyarrow.csv.read_csv(tmp_path / f"{name}.csv")
        for name in ("events", "edges", "states", "slots")
    )
    assert edges.drop(["community"]) == events
    vertices = np.cumsum(slots["newcomers"])
    assert vertices[-1] == len(np.union1d(events["src"], events["dst"]))
    assert states.shape == (vertices.sum(), 2 + 2 * 4)
    assert json.loads((tmp_path / "parameters.json").read_text())["influence"] == 1


def test_two_sides_and_an_activity_are_in_the_truth(tmp_path):
    options = {"two_sided": True, "activity": True, "slots": 60}
    assert simulate(output=tmp_path / "events.csv", truth=tmp_path, **options) == 0
    states = pyarrow.csv.read_csv(tmp_path / "states.csv")
    assert states.column_names[2:] == [*(f"h{entry}" for entry in range(8)), "activity"]
    parameters = json.loads((tmp_path / "parameters.json").read_text())
    assert (parameters["two_sided"], parameters["max_variance"]) == (True, 9)
    assert parameters["activity"]["slope"] == 0.9


def test_the_default_run_gives_the_bytes_of_earlier_releases(tmp_path):
    path = tmp_path / "events.csv"
    assert main(["simulate", *flags(output=path, truth=tmp_path)]) == 0
    assert hashlib.md5(path.read_bytes()).hexdigest() == "7ee85da6a41ce392d3b6bf41260f9f91"
    parameters = json.loads((tmp_path / "parameters.json").read_text())
    assert not {"two_sided", "activity", "max_variance"} & set(parameters)


def test_calendar_windows_are_filled_evenly(tmp_path):
    path = tmp_path / "events.csv"
    assert simulate(output=path, window="1mo", timezone="Asia/Tokyo") == 0
    local = (read_events(str(path)).events["time"].to_numpy() + 9 * 3600).astype("datetime64[s]")
    months, counts = np.unique(local.astype("datetime64[M]"), return_counts=True)
    assert (months == local[::50]).all()
    assert counts.tolist() == [50] * 4


def test_the_seed_decides_the_file(capsys):
    files = []
    for seed in (1, 1, 2):
        assert simulate(output="-", seed=seed) == 0
        files.append(capsys.readouterr().out)
    assert files[0] == files[1] != files[2]
    assert files[0].startswith("src,dst,time\n")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edges": 0}, "--edges is '0'"),
        ({"vertices": 10**12}, "would not fit in memory"),
        ({"window": "9000000s", "slots": 10**5}, "lower --slots"),
        ({"output": "no/events.csv"}, "cannot write no/events.csv"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    assert simulate(**{"output": "events.csv"} | options) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
