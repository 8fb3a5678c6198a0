"""When a shard commits, by a clock that the test sets. test_costs.py shows it on real Kafka."""

from types import SimpleNamespace

import pytest

from streamdeen.daemon.commit_policy import CommitPolicy, Waiting
from tests.support.clock import StoppedClock


def after_a_commit(saving, publishing=0, *, forgot=False, worth_saving=False):
    """Return a policy whose last commit began at 100 and took these seconds, and its clock."""
    clock = StoppedClock(100)
    work = SimpleNamespace(is_worth_saving=lambda: worth_saving, clear=lambda: None)
    policy = CommitPolicy(work, clock)
    policy.commit_begins()
    clock.now += saving
    policy.checkpoint_is_saved()
    clock.now += publishing
    policy.commit_ends(forgot=forgot)
    return policy, clock


@pytest.mark.parametrize(
    ("waiting", "saving", "forgot", "due_at"),
    [
        (Waiting(anything=True), 0.1, False, 105),
        (Waiting(anything=True), 2, False, 140),
        (Waiting(anything=True, forecasts=True), 2, False, 110),
        (Waiting(anything=True, tombstones=True), 2, True, 115),
    ],
)
def test_small_commits_take_a_bounded_share_of_the_time(waiting, saving, forgot, due_at):
    policy, clock = after_a_commit(saving, publishing=1, forgot=forgot)
    clock.now = due_at - 0.01
    assert not policy.is_due(waiting)
    clock.now = due_at + 0.01
    assert policy.is_due(waiting)
    assert not policy.is_due(Waiting())


@pytest.mark.parametrize(
    ("waiting", "worth_saving"),
    [
        (Waiting(forecasts=True), True),
        (Waiting(forecasts=True, request=True), False),
        (Waiting(tombstones=True), False),
        (Waiting(many_letters=True), False),
    ],
)
def test_some_things_never_wait(waiting, worth_saving):
    policy, _ = after_a_commit(60, worth_saving=worth_saving)
    assert policy.is_due(waiting)


@pytest.mark.parametrize("worth_saving", [False, True])
def test_a_backlog_is_committed_at_most_once_a_second_and_only_when_worth_it(worth_saving):
    policy, clock = after_a_commit(0.1, worth_saving=worth_saving)
    clock.now = 200
    policy.closing_begins()
    clock.now = 200.9
    assert not policy.is_due_in_backlog()
    clock.now = 201.1
    assert policy.is_due_in_backlog() == worth_saving
