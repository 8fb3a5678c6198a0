import inspect
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

import streamdeen
from streamdeen.api import batch
from streamdeen.api.batch import cut_into_slots
from streamdeen.api.fit_settings import FitSettings
from streamdeen.cli import _COMMANDS
from streamdeen.errors import InputError, SettingsError, StreamdeenError
from streamdeen.stream.events import make_events
from streamdeen.stream.windows import WindowGrid
from tests.support import planted


@pytest.fixture(scope="module")
def fit():
    return streamdeen.fit(planted.columns(str), **planted.SETTINGS)


def test_importing_the_package_or_the_commands_does_not_load_tensorflow():
    modules = ", ".join(["streamdeen", *(f"streamdeen.cli.{name}" for name in _COMMANDS)])
    code = f"import sys, {modules}; sys.exit('tensorflow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_function_has_the_commands_settings_and_defaults():
    _, _, *named, _ = inspect.signature(streamdeen.fit).parameters.values()
    defaults = FitSettings(window=1).model_dump(exclude={"window"})
    assert {each.name: each.default for each in named} == defaults


def test_the_function_takes_the_options_on_reading_and_names_them_as_arguments():
    rows = [{"a": "x", "b": "y", "t": 1, "site": site} for site in "pq"]
    with pytest.raises(streamdeen.errors.InputError, match="with network_column='none'"):
        streamdeen.fit(rows, window=1, columns="a,b,t", network_column="site")
    with pytest.raises(streamdeen.errors.InputError, match="there are no events"):
        streamdeen.fit([], window=1)


def test_windows_with_events_become_slots_of_distinct_pairs():
    src, dst = ["b", "a", "z", "a", "c"], ["a", "b", "z", "y", "a"]
    events = make_events(src, dst, [5, 14, 20, 30, 75], weight=[1, 2, 1, 0, 0.5])
    ids, starts, observed = cut_into_slots(events, WindowGrid(10, origin=5), directed=False)
    assert (ids.to_pylist(), starts.tolist()) == (["a", "b", "c"], [5, 75])
    np.testing.assert_allclose(observed.edges, [[0, 1], [0, 0], [1, 2], [1 + np.log(3), 0.5]])
    assert (observed.born.tolist(), observed.newcomers.tolist()) == ([0, 0, 1], [2, 1])
    assert cut_into_slots(
        events, WindowGrid(10, origin=5), directed=True
    ).observed.edges.src.tolist() == [0, 1, 2]


def test_the_last_windows_edges_score_above_other_pairs(fit):
    last = planted.slots()[-1]
    others = np.random.default_rng(0).integers(len(last.states), size=(2, 1000))
    assert np.median(fit.score(last.src, last.dst)) > 0.8 > 0.3 > np.median(fit.score(*others))


def test_scores_of_mirrored_unseen_and_looped_pairs(fit):
    p = fit.score(["1", "2", "new", "1", "new", "1"], ["2", "1", "1", "other", "other", "1"])
    assert p[0] == p[1] == fit.score([1], [2])[0]
    assert 0 < p[2] == p[3] < 1
    assert 0 < p[4] < 1
    assert p[5] == 0
    assert fit.score([], []).shape == (0,)


@pytest.mark.parametrize(
    ("src", "dst", "cause"),
    [("1", "2", "in a list"), (["1"], [], "length"), (["1", None], ["2", "3"], "row 2: src")],
)
def test_bad_pairs_are_named(fit, src, dst, cause):
    with pytest.raises(InputError, match=cause):
        fit.score(src, dst)


def test_the_tables_speak_of_ids_and_windows(fit):
    slot, src, dst, _ = planted.rows()
    starts = planted.START + planted.WIDTH * slot
    expected = {(t, *sorted(map(str, ends))) for t, *ends in zip(starts, src, dst, strict=True)}
    edges = fit.edges().to_pylist()
    assert {(each["window_start"], each["src"], each["dst"]) for each in edges} == expected
    assert {each["community"] for each in edges} == {0, 1}

    assert fit.births()["new_vertices"].to_pylist() == [s.newcomers for s in planted.slots()]
    sums = fit.memberships().group_by(["window_start", "vertex"]).aggregate([("membership", "sum")])
    assert len(sums) == sum(len(each.states) for each in planted.slots())
    np.testing.assert_allclose(sums["membership_sum"], 1, atol=1e-6)


def test_the_seed_decides_the_fit_and_the_order_of_events_does_not(fit, tmp_path):
    table, path = pa.table(planted.columns(str)), tmp_path / "events.parquet"
    pyarrow.parquet.write_table(table.take(np.random.default_rng(0).permutation(len(table))), path)
    assert streamdeen.fit(path, **planted.SETTINGS).edges() == fit.edges()
    assert streamdeen.fit(path, **planted.SETTINGS, seed=1).edges() != fit.edges()


@pytest.mark.parametrize(
    ("changes", "settings", "kind", "cause"),
    [
        ({}, {"window": "soon"}, SettingsError, "window is 'soon'"),
        ({}, {"window": 1, "restarts": 0}, SettingsError, "restarts is 0"),
        ({"dst": ["a", "b"]}, {"window": 1}, InputError, "self-loop"),
        ({"network": ["x", "y"]}, {"window": 1}, InputError, "one network"),
    ],
)
def test_bad_input_is_named(changes, settings, kind, cause):
    with pytest.raises(kind, match=cause):
        streamdeen.fit({"src": ["a", "b"], "dst": ["c", "d"], "time": [1, 2]} | changes, **settings)


def test_a_fit_beyond_a_containers_memory_is_refused(tmp_path, monkeypatch):
    (tmp_path / "limit").write_text(f"{2 * 2**30}\n")
    monkeypatch.setattr(batch, "_CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "limit"])
    each = np.arange(1000)
    with pytest.raises(StreamdeenError, match=r"1,000 windows, 1,001 vertices .* there is 2\.0;"):
        streamdeen.fit({"src": each, "dst": each + 1, "time": each}, window=1)


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'lag'"):
        streamdeen.fit("events.csv", window="1d", lag=2)
