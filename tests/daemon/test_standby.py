"""A standby is ready only while it could take over."""

from benchmarks.harness import free_port, wait_for

from streamdeen.checkpoint import codec
from streamdeen.daemon.shard_manager import ShardManager


def test_a_standby_is_ready_only_while_it_sees_the_committed_state(site, monkeypatch, caplog):
    def wait_for_reply(status, text):
        def has_come():
            found, reply = site.get("/readyz")
            return found == status and text in reply

        wait_for(has_come, f"{status} with {text!r}", 30)

    mount = site.state.with_name("mount")
    with site.serving():
        # In a group of its own, and told that it has no partition, it never takes over.
        site.port, to_read = free_port(), ShardManager._to_read
        monkeypatch.setattr(
            ShardManager,
            "_to_read",
            lambda own, owned: set() if own._options.state == mount else to_read(own, owned),
        )
        with site.serving(ready=False, state=mount, group="apart"):
            wait_for_reply(503, f"could not take over: {mount} lacks the checkpoint")
            assert "Give every instance the same --state" in caplog.text
            mount.symlink_to(site.state)
            wait_for_reply(200, "OK")
            with monkeypatch.context() as older:
                older.setattr(codec, "check_format", as_an_older_release(codec.check_format))
                wait_for_reply(503, "written by a newer release")
            wait_for_reply(200, "OK")
            mount.unlink()
            wait_for_reply(503, "lacks the checkpoint")


def as_an_older_release(check):
    """To it, each checkpoint seems to have the next format."""
    return lambda head: check(head[:10] + bytes([head[10] + 1]) + head[11:])
