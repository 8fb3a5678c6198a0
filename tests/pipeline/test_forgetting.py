"""What is left of a network after some of its vertices are forgotten."""

import json
import math

import numpy as np
import pytest

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.updater import EventStatus, Updater
from tests.support.forgetting import SECRET, files_naming, with_secret, without
from tests.support.streams import START, WIDTH, events_of, in_windows, messages_of, small, teams

EVENTS = with_secret(teams(windows=6))


def learned(settings, events=EVENTS, windows=3):
    updater = Updater(settings)
    updater.add(in_windows(events, 0, windows))
    list(updater.advance(START + windows * WIDTH))
    return updater


def forget(updater, *ids, side=None, network="default"):
    return updater.forget(network, Unwanted.of(ids, side, updater.settings))


def go_on(updater, events):
    updater.add(events)
    return messages_of(updater.advance(math.inf), updater.settings)


def restored(updater, folder):
    store = CheckpointStore(folder)
    return Updater.restore(store.load([store.save(Checkpoint(updater.snapshot(), {}))])[1].snapshot)


def named_links(network):
    ids = np.array(network.ids.to_pylist())
    return [
        list(zip(ids[each.src], ids[each.dst], each.p, strict=True))
        for each in network.forecast[1:]
    ]


@pytest.mark.parametrize("changes", [{}, {"scorer": "model", "quiet_after": 1}])
def test_learned_held_and_late_events_all_go_and_a_restart_changes_nothing(tmp_path, changes):
    updater = learned(small(**changes))
    held = in_windows(EVENTS, 3, 4)
    updater.add(held)
    assert updater.add(events_of((SECRET, "b1", 250))).tolist() == [EventStatus.FOLDED]
    before = updater.network("default")

    assert forget(updater, SECRET) == (1, len(held) - len(without(held)) + 1)
    after = updater.network("default")
    assert named_links(after) == [
        [link for link in links if SECRET not in link] for links in named_links(before)
    ]
    assert after.ids.take(after.forecast.sources).to_pylist() == [
        each for each in before.ids.take(before.forecast.sources).to_pylist() if each != SECRET
    ]
    assert after.leaders.shape == (4, 5)
    assert after.leaders.max() < len(after.ids)

    other, later = restored(updater, tmp_path), without(in_windows(EVENTS, 4, 6))
    assert not files_naming(tmp_path)
    messages = go_on(updater, later)
    assert messages == go_on(other, later)
    assert SECRET not in json.dumps(messages)
    assert all(each["score"]["recall"] > 0.8 for each in messages if each["type"] == "window")


def test_the_other_vertices_keep_their_own_rows():
    def rows(network):
        names = ("b1", "c2")
        numbers = np.array([network.ids.to_pylist().index(each) for each in names])
        model = network.model
        sites = model.sites.states.shift[:, np.searchsorted(model.active, numbers)]
        tables = [model.beliefs, network.two_sided.beliefs, *network.memory.roles]
        return [each.tobytes() for each in (sites, *(table.take(numbers) for table in tables))]

    updater = learned(small())
    before = rows(updater.network("default"))
    forget(updater, "a0", "a2")
    assert rows(updater.network("default")) == before


def test_a_vertex_that_returns_has_met_nobody():
    updater = learned(small())
    forget(updater, SECRET)
    *links, window = go_on(updater, events_of((SECRET, "c1", 310)))
    (own,) = (each for each in links if each["src"] == SECRET)
    assert window["closed"]["new_vertices"] == 1
    assert {e["dst"] for e in own["links"]} - {e["dst"] for e in own["new_links"]} == {"c1"}


@pytest.mark.parametrize(("side", "left"), [(None, []), ("src", ["d7"]), ("dst", ["s7"])])
def test_a_bipartite_id_is_forgotten_on_both_sides_or_on_one(side, left):
    pairs = [("7", "x"), ("u", "7"), ("u", "x")]
    events = events_of(*((*pair, time) for time in (10, 110) for pair in pairs))
    updater = learned(small(bipartite=True), events, windows=1)
    updater.add(in_windows(events, 1, 2))
    assert forget(updater, "7", side=side) == (2 - len(left), 2 - len(left))
    assert sorted(updater.network("default").ids.to_pylist()) == sorted(["su", "dx", *left])


@pytest.mark.parametrize("changes", [{}, {"bipartite": True, "quiet_after": 1}])
@pytest.mark.parametrize("gone", [["ana"], ["bo"], ["ana", "bo"]])
def test_a_network_goes_on_without_its_last_pair_or_its_last_vertex(tmp_path, gone, changes):
    updater = learned(small(**changes, surprise_rate=0.01), events_of(("ana", "bo", 10)), windows=1)
    updater.add(events_of(("cy", "di", 510)))
    forget(updater, *gone)
    updater = restored(updater, tmp_path)
    messages = go_on(updater, events_of(("cy", "di", 610)))
    known = [each["vertices"] + len(gone) for each in messages if each["type"] == "window"]
    assert known == ([2, 4, 4] if len(gone) == 1 else [4, 4]), "without any, it starts afresh"
    assert messages[-1]["top_links"][0] | {"p": 0} == {"src": "cy", "dst": "di", "p": 0}


def test_an_unknown_vertex_or_network_changes_nothing():
    updater = learned(small())
    before = updater.network("default")
    assert forget(updater, "nobody") == forget(updater, SECRET, network="other") == (0, 0)
    assert updater.retire("other") == (0, 0)
    assert list(updater.networks) == ["default"]
    assert updater.network("default") is before


def test_a_network_frees_its_place_when_retired_or_when_its_only_events_go():
    updater = learned(small(max_networks=1))
    other = events_of(("ana", "bo", 310, 1, "other"))
    assert updater.add(other).tolist() == [EventStatus.TOO_MANY_NETWORKS]
    assert updater.retire("default").vertices > 20
    assert updater.add(other).tolist() == [EventStatus.TAKEN]
    assert forget(updater, "bo", network="other") == (0, 1)
    assert not updater.networks


def test_held_events_that_are_a_slice_do_not_keep_their_neighbours(tmp_path):
    rows = [("abc", "def", 10, 1, "default")] * 1025 + [(SECRET, SECRET + "2", 10, 1, "other")]
    updater = Updater(small())
    updater.add(events_of(*rows))
    forget(updater, SECRET, network="other")
    assert restored(updater, tmp_path).held_events == 1025
    assert not files_naming(tmp_path, SECRET[:4])


def test_would_close_agrees_with_advance():
    updater = Updater(small())
    updater.add(events_of(("a", "b", 10), ("a", "b", 310)))
    answers = []
    for time in range(START, START + 6 * WIDTH, WIDTH):
        answers.append(updater.would_close(time))
        assert answers[-1] == bool(list(updater.advance(time)))
        assert not updater.would_close(time)
    assert answers == [False, True, False, True, True, False]
