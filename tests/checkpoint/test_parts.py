import math
import os
from pathlib import Path

import numpy as np
import pytest
from ml_dtypes import bfloat16

from streamdeen.arrays import layered
from streamdeen.checkpoint import codec, compression
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import StateError
from streamdeen.forecast.memory import COUNTERS_TYPE
from streamdeen.model.online.state import belief_type
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.streams import START, WIDTH, events_of, messages_of, run, small, teams

CROWD = events_of(*((f"x{n}", f"y{n}", 0) for n in range(1000)))
EVENTS = concatenate([CROWD, teams(windows=10)])


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(layered, "SMALL_TABLE_ROWS", 0)
    monkeypatch.setattr("streamdeen.model.online.dormancy._MANY_DORMANT", 0)
    monkeypatch.setattr(codec, "PART_BYTES", 50_000)


@pytest.fixture
def store(tmp_path):
    """With the last two of eight windows' checkpoints."""
    store, updater, previous = CheckpointStore(tmp_path), Updater(small()), None
    updater.add(EVENTS)
    for _ in updater.advance(START + 8 * WIDTH):
        name = store.save(Checkpoint(updater.snapshot(), {}))
        store.prune(name, previous)
        previous = name
    return store


def files(store, name):
    return sorted(Path(store.address).glob(name.replace("checkpoint", "part*")))


def test_a_restored_updater_with_many_dormant_vertices_goes_on_exactly(store):
    _, loaded = store.load(store.names())
    assert len(loaded.snapshot.networks["default"].model.deferred.exposure) == 5
    rest = messages_of(resume(loaded, small()).advance(math.inf), small())
    assert rest == messages_of(run(EVENTS, small())[8:], small())


def test_what_has_not_changed_is_linked_but_never_between_the_two_that_are_kept(store):
    newest, previous = store.names()
    assert len(list(Path(store.address).iterdir())) == 2 + 2 * len(files(store, newest))
    inodes = [{each.stat().st_ino for each in files(store, name)} for name in (newest, previous)]
    assert inodes[0].isdisjoint(inodes[1])

    _, checkpoint = store.load([newest])
    first, second, third = (files(store, store.save(checkpoint)) for _ in range(3))
    assert [each.stat().st_nlink for each in first + second] == [2] * len(first) + [1] * len(first)
    assert all(map(type(first[0]).samefile, first, third))
    assert store.size(newest) > sum(each.stat().st_size for each in first) > 1000


def test_without_links_every_part_is_written(store, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    _, checkpoint = store.load(store.names())
    *_, name = (store.save(checkpoint) for _ in range(3))
    assert store.load([name])[1].snapshot.frontier == checkpoint.snapshot.frontier


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda path: path.unlink(), "part 1 is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "part 1 is cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[::-1]), "part 1 is cut short or garbled"),
        (lambda path: path.write_bytes(path.read_bytes() + b"!"), "checksum of its part 1"),
    ],
)
def test_a_damaged_part_sends_the_state_back_one_checkpoint(store, damage, problem):
    newest, previous = store.names()
    damage(files(store, newest)[1])
    assert store.load([newest, previous])[0] == previous
    with pytest.raises(StateError, match=problem):
        store.load([newest])


def test_a_save_that_fails_leaves_nothing_behind(store, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    before, (_, checkpoint) = set(Path(store.address).iterdir()), store.load(store.names())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StateError, match="No space left"):
        store.save(checkpoint)
    assert set(Path(store.address).iterdir()) == before


@pytest.mark.parametrize("dtype", [np.int64, bfloat16, COUNTERS_TYPE, belief_type(32, 32)])
def test_compression_loses_no_byte_over_several_chunks(dtype):
    data = np.random.default_rng(0).integers(4, size=3 * 20_001 * np.dtype(dtype).itemsize)
    array = data.astype(np.uint8).view(dtype).reshape(3, -1)[:, :20_000]
    stored = b"".join(compression.compressed(array))
    assert len(stored) < array.nbytes / 3
    found = compression.expanded(memoryview(stored), array.dtype, array.shape)
    assert found.tobytes() == array.tobytes()
