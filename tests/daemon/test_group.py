"""Real processes that share a group, and are killed or frozen."""

import signal
import time

from benchmarks.faults.killing import Trial
from benchmarks.harness import wait_for

from streamdeen.pipeline.window_processor import WindowProcessor
from streamdeen.stream.events import concatenate
from tests.support.forking import ForkedProcess
from tests.support.streams import in_windows, reference, small, teams


def role(process):
    lines = [line for line in process.log.splitlines() if "reading" in line or "standing" in line]
    return lines[-1].split(" INFO ")[1] if lines else ""


def worker_and_standby(*processes):
    def settled():
        ordered = sorted(processes, key=role)
        return (
            list(map(role, ordered)) == ["reading partitions [0, 1, 2]", "standing by"] and ordered
        )

    return wait_for(settled, "one worker and one standby")


def test_a_standby_replaces_a_frozen_worker_and_then_a_killed_one(site):
    events, subscriber = teams(windows=9), site.subscriber()

    def feed_and_wait(first, end):
        site.feed(in_windows(events, first, end), close=True)
        subscriber.messages(len(reference(in_windows(events, 0, end))))

    processes = [site.process(), site.process()]
    worker, _ = worker_and_standby(*processes)
    feed_and_wait(0, 3)

    worker.child.send_signal(signal.SIGSTOP)
    feed_and_wait(3, 6)
    worker.child.send_signal(signal.SIGCONT)
    worker, _ = worker_and_standby(*processes)

    worker.kill()
    feed_and_wait(6, 9)
    assert subscriber.messages() == reference(events)


def test_keyed_networks_are_shared_out_and_move_with_their_partition(site):
    networks = {
        name: teams(6, seed=seed, network=name)
        for seed, name in enumerate(["../a", "b", "c", "d", "e"])
    }
    events, subscriber = concatenate(networks.values()).sort_by("time"), site.subscriber()
    processes = [site.process(keyed=True), site.process(keyed=True)]
    wait_for(
        lambda: sorted(role(each).count(",") for each in processes if role(each)) == [0, 1],
        "shares",
    )

    site.feed(in_windows(events, 0, 3), close=True)
    subscriber.messages(len(reference(in_windows(events, 0, 3))))
    assert all(" forecast " in each.log for each in processes)
    processes[0].kill()
    site.feed(in_windows(events, 3, 6), close=True)
    published = subscriber.messages(len(reference(events)))

    for name, own in networks.items():
        assert [each for each in published if each["network"] == name] == reference(own)
    assert sorted(each.name for each in site.state.iterdir()) == [
        "claims",
        *(f"partition-{n}" for n in range(3)),
    ]


def test_a_fit_longer_than_the_session_keeps_the_membership(site, monkeypatch):
    def members():
        with site.connection.admin() as admin:
            (group,) = admin.describe_groups([f"streamdeen.{site.output}"]).values()
        return [each["member_id"] for each in group["members"]]

    real = WindowProcessor.close
    monkeypatch.setattr(WindowProcessor, "close", lambda *given: time.sleep(3) or real(*given))
    with site.serving(session_timeout=1):
        before = members()
        site.feed(teams(windows=1), close=True)
        site.wait_for_metric("forecasts_total", 1)
        assert members() == before != []


def test_kills_at_random_moments_lose_and_repeat_nothing(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.faults.killing.Process", ForkedProcess)
    outcome = Trial(broker.servers, tmp_path, teams(windows=30), small()).run(endings=2, kill=True)
    assert (outcome.in_order, outcome.dead_letters_amiss) == (True, 0)
