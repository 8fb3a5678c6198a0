"""`streamdeen forget` on a saved state, and the slips that it refuses."""

import pytest
from benchmarks.harness import flags

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from tests.support.forgetting import SECRET, files_naming, with_secret, without
from tests.support.streams import SMALL, in_windows, teams, write_csv

EVENTS = with_secret(teams(windows=4, network="private"))


def replay(events, state):
    path, output = write_csv(state.with_name("events.csv"), events), state.with_name("out.jsonl")
    assert main(["replay", path, *flags(**SMALL, state=state, output=output)]) == 0
    return output


def contents(state):
    return {each.name: each.read_bytes() for each in state.iterdir() if each.is_file()}


@pytest.fixture
def state(tmp_path):
    for end in (2, 3):
        replay(in_windows(EVENTS, 0, end), tmp_path / "state")
    return tmp_path / "state"


def test_a_vertex_leaves_every_file_and_neither_resuming_nor_falling_back_returns_it(state, capsys):
    (state / "000000000001-0badf00d.partial").write_text(SECRET)
    assert len(files_naming(state)) == 3
    assert main(["forget", f"--state={state}", "--network=private", f"--vertex={SECRET}"]) == 0
    assert "Forgot 1 vertex" in capsys.readouterr().err
    assert not files_naming(state)

    newest, _ = CheckpointStore(state).names()
    (state / newest).write_bytes(b"damaged")
    replay(in_windows(EVENTS, 0, 3), state)
    last = replay(without(in_windows(EVENTS, 3, 4)), state).read_text().splitlines()[-20:]
    assert SECRET not in "".join(last)
    assert not files_naming(state)


def test_a_retired_network_leaves_not_even_its_name(state, capsys):
    assert main(["forget", f"--state={state}", "--network=private"]) == 0
    assert not files_naming(state, "private")
    assert main(["forget", f"--state={state}", "--network=private"]) == 0
    assert "no such network" in capsys.readouterr().err


def test_slips_change_nothing(state, monkeypatch, capsys):
    def refused(*words, status=2):
        assert main(["forget", *words]) == status
        return capsys.readouterr().err

    before, here = contents(state), f"--state={state}"
    assert "give --vertex ID" in refused(here)
    assert "at least 1 character" in refused(here, "--network=private", "--vertex=")
    assert "at least 1 character" in refused(here, "--network=")
    assert "would retire" in refused(here, "--network=private", "--side=src")
    assert "not both" in refused(here, "--topic=events", "--vertex=a")
    assert "or --state" in refused("--vertex=a")
    assert "--bootstrap-servers" in refused("--vertex=a", "--topic=events")
    assert "cannot read" in refused(f"{here}-missing", "--vertex=a", status=1)
    with CheckpointStore(state).locked():
        assert "another process" in refused(here, "--network=private", status=1)
    monkeypatch.setenv("STREAMDEEN_NETWORK", "private")
    assert "give --vertex ID" in refused(here)
    monkeypatch.setenv("STREAMDEEN_VERTEX", "")
    assert "would retire" in refused(here, "--network=private")
    assert contents(state) == before
    assert not state.with_name("state-missing").exists()


@pytest.mark.parametrize("folder", [".", "partition-0"])
def test_a_daemons_state_is_left_alone(state, tmp_path, capsys, folder):
    source, served = CheckpointStore(state), tmp_path / "served"
    snapshot = source.load(source.names())[1].snapshot
    name = CheckpointStore(served / folder).save(Checkpoint(snapshot, {"serve": {}}))
    assert main(["forget", f"--state={served}", "--network=private"]) == 1
    assert "belongs to `serve`" in capsys.readouterr().err
    assert CheckpointStore(served / folder).names() == [name]
