"""Groups as users get them: in messages, in Python, and through a restart, eviction or `forget`."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamdeen
from streamdeen.pipeline import messages
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.memberships import GroupView
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    events_of,
    forecast,
    in_windows,
    last_network,
    messages_of,
    small,
    teams,
)

EVENTS = teams()
NO_CHANGE = {"born": [], "merged": [], "split": [], "ended": [], "moved": 0}


def groups_in(published):
    return [each["groups"] for each in published if each["type"] == "window"]


def test_each_team_keeps_one_number_in_every_message():
    published = forecast(EVENTS)
    found = {(each["src"][0], each["group"]) for each in published if each["type"] == "links"}
    assert (len(found), {number for _, number in found}) == (3, {0, 1, 2})
    first, *later = groups_in(published)
    assert first["born"] == [0, 1, 2]
    assert all(each.items() >= NO_CHANGE.items() for each in later)
    sizes = [each["size"] for each in later[-1]["sizes"]]
    assert (sizes == sorted(sizes, reverse=True), sum(sizes)) == (True, published[-1]["vertices"])


def test_empty_windows_repeat_no_change_and_long_lists_are_cut(monkeypatch):
    monkeypatch.setattr(messages, "_GROUPS_LISTED", 1)
    first, empty, _ = groups_in(
        forecast(events_of(("x", "y", 0), ("a", "b", 0), ("b", "c", 0), ("a", "b", 900)))
    )
    assert first == NO_CHANGE | {"count": 2, "sizes": [{"group": 0, "size": 3}], "born": [0]}
    assert empty == first | NO_CHANGE


def test_a_group_whose_members_are_forgotten_ends():
    updater = Updater(small())
    updater.add(concatenate([EVENTS, events_of(("x", "y", 150))]))
    list(updater.advance(START + 4 * WIDTH))
    updater.forget("default", Unwanted.of(["x", "y"], None, small()))
    assert GroupView("default", updater.network("default"), small()).group_message(3) is None
    after, *later = groups_in(messages_of(updater.advance(math.inf), small()))
    assert (after["ended"], after["count"], later[0]["ended"]) == ([3], 3, [])


def test_a_vertex_that_only_came_late_has_a_group():
    updater = Updater(small())
    updater.add(EVENTS)
    list(updater.advance(START + 4 * WIDTH))
    updater.add(events_of(("late", "a0", 350)))
    published = messages_of(updater.advance(math.inf), small())
    last = {each["src"]: each["group"] for each in published if each["type"] == "links"}
    assert last["late"] == last["a0"]


def test_python_gives_the_published_groups_also_after_a_restart(tmp_path):
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(in_windows(EVENTS, 0, 3))
    forecaster.save(tmp_path)
    forecaster = streamdeen.Forecaster.load(tmp_path)
    forecaster.update(in_windows(EVENTS, 3, 8))
    table, last = forecaster.memberships(), {x.get("src"): x for x in forecast(EVENTS)}
    assert table.column_names == [
        "window_start",
        "vertex",
        "community",
        "membership",
        "sd",
        "group",
    ]
    shares = table["membership"].to_numpy().reshape(-1, 4)
    assert_allclose(shares.sum(axis=1), 1, rtol=1e-5)
    assert 0 < np.min(table["sd"]) <= np.max(table["sd"]) < 0.5
    for row, community in zip(table.to_pylist()[::4], shares.argmax(axis=1), strict=True):
        message = last[row["vertex"]]
        assert (row["group"], community) == (message["group"], message["community"])
        assert row["window_start"] == message["window_start"]
    with pytest.raises(streamdeen.errors.InputError, match="'other'"):
        forecaster.memberships("other")


def test_a_bipartite_group_has_members_of_both_sides_with_the_most_active_first():
    events = events_of(("7", "7", 0), ("8", "7", 0), ("7", "7", 100), ("u", "v", 100))
    settings = small(bipartite=True)
    view = GroupView("default", last_network(events, settings), settings)
    assert view.group_message(0)["members"] == ["7", "7", "8"]
    assert view.group_message(0)["sides"] == ["dst", "src", "src"]
    assert view.groups_message()["groups"][1] == {"group": 1, "size": 2, "leaders": ["v", "u"]}
    assert view.memberships().column_names[1:3] == ["vertex", "side"]
