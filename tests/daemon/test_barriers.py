"""When a request to forget may be carried out, in the cases that a broker seldom shows."""

import pytest
from kafka import TopicPartition

from streamdeen.daemon import barriers as module
from streamdeen.daemon.barriers import Barriers
from streamdeen.kafka.forget_requests import ForgetRequest

FIRST, SECOND, OTHER = TopicPartition("in", 0), TopicPartition("in", 1), TopicPartition("other", 0)


def request(name, *ends):
    return ForgetRequest(name, "default", ["ana"], None, {"in": list(ends), "unread": [99]})


def reading(offsets, saved=()):
    barriers = Barriers(lambda partition: partition.topic != "unread", saved)
    barriers.start_at(offsets)
    return barriers


def waiting(barriers, now=0.0, settling=0.0, is_at_rest=True):
    barriers.open_those_due(now, lambda: settling, lambda: is_at_rest)
    return barriers.stopped()


def test_a_request_waits_for_the_other_partitions_then_for_the_windows_and_happens_once():
    barriers, only = reading({FIRST: 3, SECOND: 0}), request("a", 3, 8)
    barriers.stop(FIRST, only, 0, now=0)
    assert waiting(barriers, now=100) == {FIRST}
    barriers.took(SECOND, 8, 0)
    assert not barriers.is_any_reached
    assert waiting(barriers, now=100, settling=2, is_at_rest=False) == {FIRST}
    assert waiting(barriers, now=200, is_at_rest=False) == {FIRST}
    assert barriers.is_any_reached
    assert barriers.at_their_ends(200) == {FIRST: 100, SECOND: 100}
    assert barriers.pauses() == {FIRST: 2, SECOND: 2}
    assert not waiting(barriers, now=200)

    assert not barriers.is_done(only)
    barriers.finish(only)
    restarted = reading({FIRST: 4, SECOND: 8}, barriers.saved())
    assert all(restarted.is_done(only) for _ in ("the other copy", "a duplicate"))


def test_only_the_latest_requests_are_remembered_however_many_copies_never_come(monkeypatch):
    monkeypatch.setattr(module, "_REMEMBERED_REQUESTS", 2)
    barriers = reading({FIRST: 0})
    for name in "abc":
        barriers.stop(FIRST, request(name, 0, 0, 0), 0, now=0)
        barriers.finish(request(name))
    assert barriers.saved() == ["b", "c"]


@pytest.mark.parametrize(
    ("other", "older", "newer"),
    [(OTHER, {"in": [0]}, {"other": [0]}), (SECOND, {"in": [0, 99]}, {"in": [99, 0]})],
    ids=["sent to different topics", "with offsets from another cluster"],
)
def test_of_requests_that_wait_for_each_other_the_older_goes_first(other, older, newer):
    third = TopicPartition("third", 0)
    barriers = reading({FIRST: 0, other: 0, third: 0})
    first = ForgetRequest("a", "default", None, None, older)
    barriers.stop(other, ForgetRequest("b", "default", None, None, newer), 2000, now=0)
    barriers.stop(FIRST, first, 1000, now=0)
    assert waiting(barriers, now=100) == {FIRST, other}
    barriers.confirm(third, 0, read_until=100)
    assert waiting(barriers, now=100) == waiting(barriers, now=101) == {other}
    barriers.finish(first)
    assert waiting(barriers, now=101) == {other}
    barriers.confirm(FIRST, 1, read_until=101)
    assert not waiting(barriers, now=101)


def test_requests_whose_copies_lie_in_different_orders_do_not_wait_for_each_other():
    barriers = reading({FIRST: 5, SECOND: 5})
    barriers.stop(FIRST, request("a", 5, 5), 0, now=0)
    barriers.stop(SECOND, request("b", 6, 5), 0, now=0)
    assert waiting(barriers) == {SECOND}
    barriers.took(FIRST, 6, 0)
    assert not waiting(barriers)


def test_an_offset_or_a_partition_that_never_comes_holds_nothing_up_for_long():
    barriers = reading({FIRST: 0, SECOND: 2})
    barriers.stop(FIRST, request("a", 0, 1000, 1000), 0, now=0)
    barriers.confirm(SECOND, 2, read_until=1)
    assert waiting(barriers, now=1) == {FIRST}
    barriers.confirm(SECOND, 2, read_until=6)
    assert not waiting(barriers, now=6)


def test_a_topic_without_copies_is_read_up_to_the_time_of_the_request():
    barriers = reading({FIRST: 0, OTHER: 0})
    barriers.stop(FIRST, request("a", 0), 5000, now=0)
    barriers.took(OTHER, 10, 4000)
    assert waiting(barriers, now=100) == {FIRST}
    barriers.took(OTHER, 20, 6000)
    assert not waiting(barriers, now=100)
