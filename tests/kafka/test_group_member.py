"""What a member of the consumer group makes of its assignments."""

from types import SimpleNamespace

import pytest

from streamdeen.kafka.group import GroupMember


@pytest.mark.parametrize(
    ("known_partitions", "owned"),
    [({}, None), ({"events": set()}, None), ({"events": {0}}, frozenset()), (None, frozenset())],
    ids=["leader without metadata", "leader without the topic", "leader", "follower"],
)
def test_an_empty_assignment_makes_a_standby_only_if_there_was_something_to_assign(
    known_partitions, owned, monkeypatch
):
    monkeypatch.setattr(GroupMember, "_stay", lambda _: None)
    member = GroupMember(None, ["events"], "group", timeout=10)
    coordinator = SimpleNamespace(_assignment_snapshot=known_partitions)
    member._consumer = SimpleNamespace(_coordinator=coordinator, pause=lambda: None)
    member.on_partitions_assigned([])
    assert member.owned == owned
