import json
import math
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import streamdeen
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import SettingsError
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.surprise_messages import surprise_lines
from streamdeen.pipeline.updater import Updater
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.stream.events import concatenate
from tests.support.sparse import as_if_large
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    alarms_of,
    events_of,
    flood,
    in_windows,
    last_network,
    run,
    small,
    teams,
    with_floods,
)

SCHEMA = json.loads((Path(__file__).parents[2] / "docs/schemas/surprise.json").read_text())
RATE, LAST = 0.05, 7
STRANGERS = [f"{team}{member}" for team in "bc" for member in range(4)]
NEW_IDS = [f"new{number:02}" for number in range(30)]


def rounded(p):
    return pytest.approx(list(p), rel=6e-4)


def planted(pairs):
    """The teams, with these pairs added to their last window."""
    added = events_of(*((*pair, LAST * WIDTH + 1) for pair in pairs))
    return concatenate([teams(), added]).sort_by("time")


def surprises(events, **changes):
    settings = small(**{"surprise_rate": RATE} | changes)
    return alarms_of(run(events, settings), settings)


def of_last_window(messages, kind):
    return [x for x in messages if (x["window_start"], x["kind"]) == (START + LAST * WIDTH, kind)]


@pytest.fixture(scope="module")
def before_the_last_window():
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(in_windows(teams(), 0, LAST))
    return forecaster


@pytest.mark.parametrize(
    ("vertex", "partners"),
    [("a0", STRANGERS), ("a0", NEW_IDS), ("newcomer", [*STRANGERS, "a1", "a2", "a3"])],
    ids=["strangers", "new ids", "a new vertex"],
)
def test_a_vertex_that_reaches_out_is_judged_by_the_forecast_before(
    vertex, partners, before_the_last_window
):
    events = planted((vertex, each) for each in partners)
    messages = surprises(events)
    [first], pairs = of_last_window(messages, "vertex"), of_last_window(messages, "pair")
    rows = in_windows(events, LAST, LAST + 1).to_pylist()
    met = {x for row in rows if vertex in (ends := (row["src"], row["dst"])) for x in ends}
    assert (first["src"], first["pairs"]) == (vertex, len(met) - 1)
    assert first["window_end"] == START + (LAST + 1) * WIDTH

    others = sorted(met - {vertex})
    p = dict(zip(others, before_the_last_window.score([vertex] * len(others), others), strict=True))
    assert [x["p"] for x in first["links"]] == rounded(sorted(p.values())[:20])
    assert [x["p"] for x in first["links"]] == rounded([p[x["dst"]] for x in first["links"]])
    assert not pairs
    assert f"had {first['pairs']} pairs, of which" in " ".join(x["text"] for x in first["reasons"])


@pytest.mark.parametrize(
    "changes", [{}, {"directed": True}, {"bipartite": True}, {"scorer": "model"}], ids=str
)
def test_messages_follow_their_schema_and_change_no_forecast(changes):
    events = planted(("a0", each) for each in STRANGERS)
    off, on = small(**changes), small(**changes, surprise_rate=RATE)
    updates = run(events, on)
    assert [json_lines(x, on) for x in updates] == [json_lines(x, off) for x in run(events, off)]

    messages = alarms_of(updates, on)
    for message in messages:
        jsonschema.Draft202012Validator(SCHEMA).validate(message)
        assert message.keys() <= SCHEMA["properties"].keys()
        assert message["p_value"] <= RATE
    first = of_last_window(messages, "vertex")[0]
    assert (first["src"], "incoming" in first) == ("a0", on.ordered)
    assert {x["dst"] for x in first["links"][:8]} == set(STRANGERS)

    assert updates[0].stats.surprises is None
    assert all(x.stats.surprises.by_kind["pair"].judged == x.stats.pairs for x in updates[1:])


@pytest.mark.parametrize("kind", ["directed", "bipartite"])
def test_a_vertex_that_strangers_reach_lists_them_as_incoming(kind):
    messages = surprises(planted((each, "a0") for each in STRANGERS), **{kind: True})
    first = of_last_window(messages, "vertex")[0]
    assert first["src"] == "a0"
    assert {x["src"] for x in first["incoming"][:8]} == set(STRANGERS)
    assert first["pairs"] == len(first["links"]) + len(first["incoming"])
    assert not {x["dst"] for x in first["links"]} & set(STRANGERS)


def test_it_is_off_unless_asked_for(monkeypatch):
    monkeypatch.delattr(WorkingSet, "score_as_published")
    assert surprises(teams(windows=3), surprise_rate=None) == []
    assert last_network(teams(windows=3), small()).detector is None


def test_the_cap_keeps_the_most_surprising_and_counts_the_rest():
    floods = [flood(f"{team}0", f"{team}1", LAST, 100 * size) for size, team in enumerate("abc", 1)]
    events = concatenate([teams(), *floods]).sort_by("time")
    free, capped = (
        run(events, small(surprise_rate=0.1, max_surprises=most))[-1].stats.surprises.by_kind[
            "pair"
        ]
        for most in (1000, 2)
    )
    assert [x["src"] for x in free.published] == ["c0", "b0", "a0"]
    assert (capped.published, capped.held_back) == (free.published[:2], 1)


def test_a_quiet_vertex_that_wakes_is_judged(monkeypatch):
    as_if_large(monkeypatch)
    crowd = events_of(*((f"x{number}", f"y{number}", 0) for number in range(100)))
    events = concatenate([crowd, planted(("x7", f"y{number}") for number in range(10, 20))])
    first = of_last_window(surprises(events, quiet_after=2), "vertex")[0]
    assert (first["src"], first["pairs"]) == ("x7", 10)


def test_vertices_that_the_same_window_evicts_keep_their_names():
    early = events_of(*((f"0{number}", f"1{number}", 0) for number in range(10)))
    events = concatenate([early, planted(("a0", each) for each in NEW_IDS)])
    settings = small(surprise_rate=RATE, max_vertices=60)
    last = run(events, settings)[-1]
    assert last.stats.evicted_vertices
    assert alarms_of([last], settings) == [
        x for x in surprises(events) if x["window_start"] == START + LAST * WIDTH
    ]


def test_gaps_and_late_events_are_not_judged_and_do_no_harm():
    settings = small(surprise_rate=0.25)
    updater = Updater(settings)
    updater.add(events_of(("a", "b", 0), ("a", "b", 100)))
    list(updater.advance(START + 200))
    updater.add(events_of(("a", "late", 150), ("late", "c", 900), ("b", "c", 900)))
    gap, last = updater.advance(math.inf)
    assert gap.stats.surprises is None
    assert [each.judged for each in last.stats.surprises.by_kind.values()] == [3, 2]
    assert last.stats.surprises.start == START + 900


def test_a_restart_gives_the_same_bytes_and_may_change_the_rate(tmp_path):
    settings, store = small(surprise_rate=RATE), CheckpointStore(tmp_path)
    updater = Updater(settings)
    updater.add(with_floods(teams()))
    list(updater.advance(START + 4 * WIDTH))
    _, checkpoint = store.load([store.save(Checkpoint(updater.snapshot(), {}))])

    def rest(updater):
        return b"".join(surprise_lines(x, updater.settings) for x in updater.advance(math.inf))

    lines = rest(updater)
    assert lines
    assert rest(resume(checkpoint, settings)) == lines
    assert rest(resume(checkpoint, small())) == b""
    assert rest(resume(checkpoint, small(surprise_rate=1e-4))) == b""


def regular(windows):
    """Thirty pairs that each have two events in every window."""
    times = (WIDTH * window + second for window in range(windows) for second in (10, 60))
    return events_of(*((f"u{n}", f"v{n}", time + n) for time in times for n in range(30)))


def with_regular(windows, *more, **changes):
    found = surprises(concatenate([regular(windows), *more]).sort_by("time"), **changes)
    return found, [((x["window_start"] - START) // WIDTH, x["src"], x.get("dst")) for x in found]


def test_a_calm_stream_raises_nothing_however_much_is_allowed():
    assert with_regular(12, surprise_rate=0.25)[0] == []


@pytest.mark.parametrize("live", [False, True])
def test_a_flood_is_one_alarm_while_it_lasts_and_does_not_become_the_usual(live):
    lasting = [flood("u0", "v0", window, at=21) for window in range(8, 20)]
    worse, again = flood("u0", "v0", 15, 6000, at=40), flood("u0", "v0", 22, at=20)
    lesser = flood("u1", "v1", 23, 40, at=20)
    found, cases = with_regular(24, *lasting, worse, again, lesser, live=live, directed=True)
    assert cases == [(8, "u0", "v0"), (15, "u0", "v0"), (22, "u0", "v0"), (23, "u1", "v1")]
    assert found[0]["events"] == (301 if live else 302)
    assert found[0].get("time") == (lasting[0]["time"][-1].as_py() if live else None)
    assert found[0]["reasons"][0]["text"].startswith(
        "u0 and v0 had 300 events in 3.3 seconds; this pair"
    )
    assert found[0]["reasons"][1]["text"].endswith("in the window; this pair's usual peak is 2.")


def test_a_job_that_keeps_coming_back_becomes_the_usual():
    _, cases = with_regular(24, *(flood("u0", "v0", window, 60) for window in range(6, 24, 2)))
    assert [window for window, *_ in cases] in ([6, 8], [6, 8, 10], [6, 8, 10, 12])


def test_a_heavy_event_counts_as_its_weight():
    [alarm], _ = with_regular(9, events_of(("u0", "v0", 850, 500.0)))
    assert "had 1 event in 3.3 seconds, with a weight of 500;" in alarm["reasons"][0]["text"]


@pytest.mark.parametrize("live", [False, True])
def test_a_scan_that_goes_on_is_one_vertex_and_at_most_one_pair(live):
    scan = events_of(*(("u0", f"new{n}", 800 + n / 2) for n in range(590)))
    found, cases = with_regular(11, scan, live=live, directed=True)
    assert [x for x in cases if x[2] is None] == [(8, "u0", None)]
    assert len(cases) <= 1 + live
    assert found[-1].get("time", START + 800) < START + 820


def test_a_target_that_its_old_partners_reach_all_at_once_is_one_alarm():
    now_and_then = [(f"u{n}", "hub", WIDTH * (n // 2) + 5) for n in range(30)]
    together = [(f"u{n}", "hub", 1650) for n in range(30)]
    found, cases = with_regular(17, events_of(*now_and_then, *together), directed=True)
    assert cases[-1] == (16, "hub", None)
    assert sum(window == 16 for window, *_ in cases) == 1
    texts = {each["feature"]: each["text"] for each in found[-1]["reasons"]}
    assert texts["many_sources"].startswith("hub was reached by 30 sources in the window")


def test_the_rate_is_a_ceiling_and_a_storm_leaves_alarms_for_the_next_window():
    storm = [flood(f"u{n}", f"v{n}", 20) for n in range(29)]
    events = concatenate([regular(22), *storm, flood("u29", "v29", 21)]).sort_by("time")
    counts = [
        x.stats.surprises.by_kind["pair"].counts for x in run(events, small(surprise_rate=0.02))[1:]
    ]
    judged, published, _ = np.cumsum(counts, axis=0).T
    assert (published <= 0.02 * judged).all()
    assert (counts[-2][1] > 0, sum(counts[-2][1:]), counts[-1][1]) == (True, 29, 1)


def at_window(window, **changes):
    updater = Updater(small(surprise_rate=RATE, live=True, **changes))
    updater.add(regular(window))
    assert not alarms_of(updater.advance(START + window * WIDTH), updater.settings)
    return updater


def on_arrival(updater, events):
    updater.add(events)
    return [x for _, found in updater.judge_open_windows(2) for x in found.published]


def test_events_as_they_arrive_raise_what_replay_does_and_the_close_repeats_none(tmp_path):
    scan = events_of(*(("u5", f"new{n}", 830 + n) for n in range(60)))
    events = concatenate([in_windows(regular(9), 8, 9), flood("u0", "v0", 8, seconds=9), scan])
    events, updater, store = events.sort_by("time"), at_window(8), CheckpointStore(tmp_path)
    raised = []
    for second in range(0, WIDTH, 2):
        is_now = (events["time"].to_numpy() - START - 800 - second) // 2 == 0
        raised += on_arrival(updater, events.filter(is_now))
        if second == 56:
            _, checkpoint = store.load([store.save(Checkpoint(updater.snapshot(), {}))])
            updater = resume(checkpoint, updater.settings)
    replayed = surprises(concatenate([regular(8), events]), live=True)
    assert {x["src"] for x in raised} == {"u0", "u5"}
    assert raised == [{key: x[key] for key in y} for x, y in zip(replayed, raised, strict=True)]
    assert not on_arrival(updater, flood("u0", "v0", 9, at=0))
    assert not alarms_of(updater.advance(math.inf), updater.settings)


@pytest.mark.parametrize("bipartite", [False, True])
def test_a_forgotten_vertex_leaves_no_trace_among_the_alarms(tmp_path, bipartite):
    updater = at_window(8, bipartite=bipartite)
    assert on_arrival(updater, concatenate([flood("u0", "secret", 8), flood("u1", "v1", 8)]))
    updater.forget("default", Unwanted.of(["secret", "u0"], None, updater.settings))
    name = CheckpointStore(tmp_path).save(Checkpoint(updater.snapshot(), {}))
    assert b"secret" not in (tmp_path / name).read_bytes()
    assert not on_arrival(updater, flood("u1", "v1", 8, at=70))
    [alarm] = on_arrival(updater, flood("u9", "v9", 8, at=80))
    assert "usual peak is" in alarm["reasons"][0]["text"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_ignored_ids_raise_nothing_until_the_file_changes(tmp_path, encoding, caplog):
    path = tmp_path / "ignore.txt"
    path.write_bytes(' zoë \r\n\r\n"v1"\r\n'.encode(encoding))
    forecaster = streamdeen.Forecaster(
        **SMALL, bipartite=True, surprise_rate=RATE, surprise_ignore=path
    )
    forecaster.update(regular(8))

    def flagged(window, *pairs):
        floods = (flood(*pair, window) for pair in pairs)
        [closed] = forecaster.update(
            concatenate([in_windows(regular(12), window, window + 1), *floods])
        )
        return [(x["src"], x["dst"]) for x in closed["surprises"]]

    assert flagged(8, ("zoë", "v0"), ("u1", "v1"), ("u2", "v2")) == [("u2", "v2")]
    path.unlink()
    assert flagged(9, ("u1", "v1")) == flagged(10, ("u1", "v1")) == []
    assert caplog.text.count("keeping the ids that it had before") == 1
    with pytest.raises(SettingsError, match="No such file"):
        streamdeen.Forecaster(**SMALL, surprise_ignore=path)
    path.write_text("u3")
    assert flagged(11, ("u1", "v1"), ("u3", "v3")) == [("u1", "v1")]
