import math
from pathlib import Path
from unittest.mock import Mock

import networkx as nx
import pytest
from benchmarks.harness import flags

import streamdeen
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.recovery import SourcePosition
from streamdeen.errors import StateError
from streamdeen.model import online
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from streamdeen.text import format_time
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    events_of,
    forecast,
    in_windows,
    small,
    teams,
    write_csv,
)

EVENTS = teams()


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        assert main(["inspect", *arguments]) == status
        out, err = capsys.readouterr()
        return " ".join(out.split()), err

    return run


def save_as_daemon(folder, events=EVENTS, offsets=None, until=math.inf, **settings):
    """Save a checkpoint of the events as the daemon would, and return its path."""
    updater = Updater(small(**settings))
    updater.add(events)
    list(updater.advance(until))
    offsets = {f"in:{number}": at for number, at in (offsets or {}).items()}
    source_position = SourcePosition({"in": None}, "out", offsets, {})
    return Path(
        folder,
        CheckpointStore(Path(folder)).save(
            Checkpoint(updater.snapshot(), {"serve": source_position})
        ),
    )


def test_a_replays_state(inspect):
    main(["replay", write_csv(Path("e.csv"), EVENTS), *flags(**SMALL, state="s", output="out")])
    closed, start = in_windows(EVENTS, 0, 7).to_pylist(), format_time(START + 7 * WIDTH)
    pairs = {frozenset((each["src"], each["dst"])) for each in closed}
    out, _ = inspect("s")
    assert f"default {len(set().union(*pairs))} {len(pairs)} 60 {start}" in out
    for fact in ("Format 8", "window=100s", "lag=3", f"Frontier: {start}", "after 480 events"):
        assert fact in out


def test_times_are_shown_in_the_zone_of_the_state(inspect):
    save_as_daemon("s", window="1mo", timezone="Asia/Tokyo")
    out, _ = inspect("s")
    for fact in ("window=1mo", "timezone=Asia/Tokyo", "2023-12-01T00:00:00+09:00"):
        assert fact in out
    out, _ = inspect("s", "--vertex", "b3")
    assert "2023-12-01T00:00:00+09:00 to 2024-01-01T00:00:00+09:00" in out


def test_a_vertex_has_the_forecast_that_was_published(inspect):
    save_as_daemon("s")
    message = [each for each in forecast(EVENTS) if each.get("src") == "b3"][-1]
    out, _ = inspect("s", "--vertex", "b3")
    labels = f"community {message['community']} and group {message['group']}"
    assert f"{labels} Forecast for {format_time(message['window_start'])}" in out
    for key, part in zip(("links", "new_links"), out.split("never met"), strict=True):
        assert " ".join(f"{link['dst']} {link['p']}" for link in message[key]) in part


def test_it_reads_beside_a_writer_and_changes_nothing(inspect, monkeypatch):
    save_as_daemon("s", offsets={"0": 1}, until=START)
    store, load, left = CheckpointStore(Path("s")), CheckpointStore.load, {}

    def load_after_a_new_save(self, names):
        if not left:
            store.prune(save_as_daemon("s", offsets={"0": 2}, until=START).name, None)
            left.update({path: path.read_bytes() for path in Path("s").iterdir()})
        return load(self, names)

    monkeypatch.setattr(CheckpointStore, "load", load_after_a_new_save)
    with store.locked():
        out, _ = inspect("s")
    assert "Next offsets: 2 in partition 0" in out
    assert "default 0 0 480 none yet" in out
    assert {path: path.read_bytes() for path in Path("s").iterdir()} == left


def test_a_damaged_checkpoint_gives_way_to_the_one_before(inspect):
    older, newer = save_as_daemon("s", until=START), save_as_daemon("s", until=START)
    newer.write_bytes(newer.read_bytes()[:-9])
    out, err = inspect("s")
    assert f"Checkpoint {older}" in out
    assert f"{newer}: it is cut short" in err


def test_partitions_are_searched_and_a_damaged_one_hides_no_other(inspect):
    save_as_daemon("s/partition-10", teams(2, network="ten"), {"10": 7})
    two = save_as_daemon("s/partition-2", teams(2, network="[b]\x1b"), {"2": 5})
    out, _ = inspect("s")
    assert out.index("5 in partition 2") < out.index(r"[b]\x1b") < out.index("7 in partition 10")
    assert inspect("s", "--vertex", "a1")[0].count("Vertex a1") == 2
    assert "partition-2" not in inspect("s", "--network", "ten")[0]
    two.write_bytes(b"")
    out, err = inspect("s", "--vertex", "a1", status=1)
    assert "Vertex a1 of the network ten" in out
    assert str(two) in err


def test_bipartite_ids_are_given_and_shown_as_they_came(inspect, monkeypatch):
    monkeypatch.setattr(
        online, "advance", Mock(side_effect=FloatingPointError)
    )  # Avoids compiling.
    save_as_daemon("s", events_of(("1", "1", 0), ("1", "page", 0), ("2", "1", 0)), bipartite=True)
    partners = inspect("s", "--vertex", "1")[0].split("never met")[0].split()
    assert {"1", "page"} == set(partners[-4::2])
    assert "only been a dst" in inspect("s", "--vertex", "page")[0]
    assert "no vertex 's1'" in inspect("s", "--vertex", "s1", status=1)[1]


def test_a_vertex_beyond_the_cap_is_ranked_on_demand(inspect):
    save_as_daemon("s", events_of(("a", "b", 0), ("a", "c", 0), ("a", "d", 0)), max_sources=1)
    assert "likeliest partners" in inspect("s", "--vertex", "d")[0]


def test_a_quiet_vertex_is_ranked_on_demand(inspect):
    events = events_of(("a", "b", 0), ("b", "c", 100), ("b", "c", 200))
    save_as_daemon("s", events, quiet_after=1)
    assert "likeliest partners" in inspect("s", "--vertex", "a")[0]
    assert "likeliest partners" in inspect("s", "--vertex", "b")[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent", "cannot read the state directory absent: No such file"),
        (".", ". holds no checkpoint"),
        ("damaged", "no checkpoint is whole"),
        ("s --vertex nobody", "s has no vertex 'nobody'"),
        ("s --network other", "s has no network 'other'"),
    ],
)
def test_a_failure_is_one_line(inspect, arguments, cause):
    save_as_daemon("s", in_windows(EVENTS, 0, 1))
    save_as_daemon("damaged", until=START).write_bytes(b"junk")
    out, err = inspect(*arguments.split(), status=1)
    (line,) = err.splitlines()
    assert cause in line
    assert not out
    assert not Path("absent").exists()


def test_a_pair_and_its_reasons_are_those_of_python(inspect):
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(in_windows(EVENTS, 0, 3))
    forecaster.save("s")
    assert "Written by a Forecaster in Python" in inspect("s")[0]
    [p], [reasons] = forecaster.score(["b3"], ["a1"]), forecaster.explain(["b3"], ["a1"])
    p = float(f"{p:.4g}")
    assert inspect("s", "--vertex", "b3", "--partner", "a1")[0].endswith(f"a1 {p}")
    out, _ = inspect("s", "--vertex", "b3", "--partner", "a1", "--explain")
    assert out.endswith(f"a1 {p} " + " ".join(each["text"] for each in reasons))
    assert inspect("s", "--vertex", "b3", "--explain")[0].count("the odds by") >= 20
    out, _ = inspect("s", "--vertex", "b3", "--partner", "[b]\x1b", "--explain")
    assert r"[b]\x1b has not been seen" in out
    assert "need --vertex" in inspect("s", "--explain", status=2)[1]


def test_groups_and_the_members_of_one(inspect):
    save_as_daemon("s")
    assert (
        "Groups of the network default: 3 group vertices most active" in inspect("s", "--groups")[0]
    )
    members = inspect("s", "--group", "1")[0].split(": ")[1].split()
    assert (int(members[0]), len({each[0] for each in members[1:]})) == (len(members) - 1, 1)
    assert "has no group 9; --groups lists them" in inspect("s", "--group", "9", status=1)[1]


@pytest.mark.parametrize("kind", [{}, {"directed": True}, {"bipartite": True}], ids=str)
def test_networkx_opens_the_export_whatever_the_ids(inspect, kind):
    odd = ['<b a="&">', "é\r\n\t'", "\x01", "\\x01"]
    events = concatenate([EVENTS, events_of(*((x, "a0", t) for x in odd for t in (1, 2, 101)))])
    save_as_daemon("s", events, **kind)
    inspect("s", "--export", "out.graphml")
    graph, src, dst = (
        nx.read_graphml("out.graphml"),
        *(("src:", "dst:") if "bipartite" in kind else ("", "")),
    )
    ends = zip(events["src"].to_pylist(), events["dst"].to_pylist(), strict=True)
    expected = type(graph)((src + one, dst + other) for one, other in ends)
    assert graph.is_directed() == bool(kind)
    assert (len(graph), len(graph.edges)) == (len(expected), len(expected.edges))
    for vertex in (*odd[:2], odd[3]):
        assert graph.nodes[src + vertex]["label"] == vertex
        assert graph.edges[src + vertex, dst + "a0"] == {"weight": 2}
    published = {x.get("src"): x.get("group") for x in forecast(events, small(**kind))}
    assert all(graph.nodes[src + x]["group"] == published[x] for x in ("a0", "b0", "c0"))


def test_an_export_needs_one_network_and_a_known_kind_of_file(inspect):
    save_as_daemon("s", events_of(("=1+1", "b", 1, 1.0, "one"), ("c", "d", 1, 1.0, "two")))
    assert "as in --network 'one'" in inspect("s", "--export", "out.csv", status=1)[1]
    assert "must end in .graphml or .csv" in inspect("s", "--export", "out.txt", status=2)[1]
    assert "only one of" in inspect("s", "--groups", "--vertex", "b", status=2)[1]
    assert list(Path().glob("out.*")) == []
    inspect("s", "--export", "out.csv", "--network", "one")
    header, first, _ = Path("out.csv").read_text().splitlines()
    assert (header, first[:8]) == ("vertex,group,community,meetings", "'=1+1,0,")


def test_a_url_is_not_taken_for_a_local_folder_unless_that_folder_exists(inspect, capsys):
    url, history = "s3://bucket/state", write_csv(Path("history.csv"), EVENTS)
    replay = ["replay", history, *flags(**SMALL, state=url)]
    assert main(replay) == 1
    assert "not at a URL such as s3://" in capsys.readouterr().err
    assert "not at a URL" in inspect(url, status=1)[1]
    with pytest.raises(StateError, match="not at a URL"):
        streamdeen.Forecaster(**SMALL).save(url)
    assert [each.name for each in Path().iterdir()] == ["history.csv"]

    Path("s3:").mkdir()
    assert main(replay) == 0
    inspect(url)
