"""The networks of the benchmark `scale`, and the oracle that it measures against."""

import pytest
from benchmarks.scale import copies, planted
from benchmarks.speed.turns import cut

from streamdeen.errors import InputError
from tests.support.streams import WIDTH, teams


@pytest.mark.parametrize("kind", planted.KINDS)
def test_the_oracle_is_calibrated_and_beats_plain_counts(kind):
    oracle = planted.Planted(2000, 50, kind).oracle(warm_up=5)
    assert oracle.ece < 0.05
    assert oracle.recall > 1.1 * oracle.plain_recall > 0


@pytest.mark.parametrize("kind", planted.KINDS)
def test_the_oracle_lists_the_whole_of_a_small_group(kind):
    assert planted.Planted(100, 7, kind).oracle(warm_up=5).recall == 1


def test_a_group_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="--group must be from 2 to 250"):
        planted.Planted(500, 300, "bipartite")


def test_copies_share_no_vertex_and_each_has_all_the_events():
    windows = cut(teams(windows=2), WIDTH)
    many = list(copies.copied(windows, 3))
    assert copies.count_vertices(many) == 3 * copies.count_vertices(windows)
    last = [row for row in many[1].events.to_pylist() if row["src"].startswith("2:")]
    own = windows[1].events.to_pylist()
    assert last == [row | {end: f"2:{row[end]}" for end in ("src", "dst")} for row in own]
