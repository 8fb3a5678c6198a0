"""Whatever a later release has saved is reported as that, and never as damage."""

import json
from types import SimpleNamespace

import pytest
from benchmarks.harness import flags

from streamdeen.checkpoint import weights
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.commits import Commit, parse_commits
from streamdeen.daemon.recovery import SourcePosition, recover
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import StateError
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.updater import Updater
from tests.support.streams import SMALL, small, teams, write_csv

OLDEST = {"checkpoint": "a", "previous": None, "offsets": {"0": 1}, "forecasts": {"default": 60}}
KEYS = {"batches": {}, "with_strays": [], "to_search": []}
NEWER = "written by a newer release of streamdeen .*: upgrade"


def parsed(key, fields):
    value = fields if isinstance(fields, bytes) else json.dumps(fields).encode()
    return parse_commits("out.commits", {key: value, b"deleted": None})


def test_the_commits_of_this_and_earlier_releases_are_read():
    for fields in (OLDEST, OLDEST | {"keys": KEYS}):
        assert parsed(b"partition-12", fields) == {"partition-12": Commit(**fields)}


@pytest.mark.parametrize(
    ("key", "fields", "message"),
    [
        (b"all", OLDEST | {"log": "b"}, NEWER),
        (b"all", OLDEST | {"keys": KEYS | {"more": 1}}, NEWER),
        (b"all", OLDEST | {"checkpoint": ["a", "b"]}, NEWER),
        (b"all", {"checkpoint": "a"}, NEWER),
        (b"shard-7", OLDEST, NEWER),
        (b"all", b"\x85binary", "If a newer release .* upgrade. Otherwise another program"),
        (None, {"src": "ana"}, "another program writes to it"),
    ],
)
def test_a_commit_that_cannot_be_read(key, fields, message):
    with pytest.raises(StateError, match=message):
        parsed(key, fields)


def test_a_newer_commit_stops_the_start_even_with_recover(site):
    with site.connection.producer() as producer:
        create_missing(site.connection, {f"{site.output}.commits": {}})
        value = json.dumps(OLDEST | {"log": "b"}).encode()
        producer.send(f"{site.output}.commits", value, b"all").get()
    with pytest.raises(StateError, match=NEWER), site.serving(recover=True):
        pass


@pytest.mark.parametrize(
    ("settings", "snapshot", "position"),
    [
        ({"not_yet_known": 1}, {}, {}),
        ({"scorer": "other"}, {}, {}),
        ({}, {"log": []}, {}),
        ({}, {}, {"log": []}),
    ],
)
def test_a_checkpoint_with_more_in_the_same_format_is_not_passed_over(
    tmp_path, monkeypatch, settings, snapshot, position
):
    options = ServeSettings(
        **SMALL, bootstrap_servers="unused:1", input_topic="in", output_topic="out", state=tmp_path
    )
    store, known = CheckpointStore(tmp_path), Updater(small()).snapshot()
    serve = SourcePosition({"in": None}, "out", {}, {})._asdict()
    previous = store.save(Checkpoint(known, {"serve": serve}))
    newer = known._asdict() | {"settings": small().model_dump() | settings} | snapshot
    features = weights.names_of(known)
    monkeypatch.setattr(weights, "names_of", lambda _: features)  # `newer` is no `Snapshot`
    name = store.save(Checkpoint(SimpleNamespace(_asdict=newer.copy), {"serve": serve | position}))
    with pytest.raises(StateError, match=NEWER):
        recover(options, store, Commit(name, previous, {}, {}))


def test_replay_says_so_too(tmp_path, capsys):
    store = CheckpointStore(tmp_path / "state")
    store.save(Checkpoint(Updater(small()).snapshot(), {"replay": {"position": 0, "log": []}}))
    events = write_csv(tmp_path / "events.csv", teams(windows=1))
    assert main(["replay", events, *flags(**SMALL, state=store.address)]) == 1
    assert "written by a newer release" in capsys.readouterr().err
