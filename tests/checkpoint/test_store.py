import errno
import math
import zlib

import pytest

from streamdeen.checkpoint import codec
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.storage import StateStore
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Updater
from tests.support.streams import START, WIDTH, forecast, messages_of, small, teams

EVENTS = teams()


@pytest.fixture(scope="module")
def checkpoint():
    updater = Updater(small())
    updater.add(EVENTS)
    list(updater.advance(START + 4 * WIDTH))
    return Checkpoint(updater.snapshot(), {"note": [1, "two"]})


def encoded(checkpoint):
    return b"".join(codec.encode(checkpoint, keep_parts=list))


def test_a_restored_updater_goes_on_exactly(checkpoint, tmp_path):
    store = CheckpointStore(tmp_path)
    _, loaded = store.load([store.save(checkpoint)])
    assert encoded(loaded) == encoded(checkpoint)
    rest = messages_of(resume(loaded, small()).advance(math.inf), small())
    assert rest == [each for each in forecast(EVENTS) if each["window_start"] > START + 4 * WIDTH]


def test_a_flipped_bit_or_a_cut_anywhere_is_noticed(checkpoint):
    data = encoded(checkpoint)
    for place in [*range(30), *range(30, len(data), 997), len(data) - 1]:
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]):
            with pytest.raises(DamagedStateError):
                codec.decode(damaged, read_part=None)


def test_a_newer_format_stops_the_start_instead_of_falling_back(checkpoint, tmp_path):
    store = CheckpointStore(tmp_path)
    store.save(checkpoint)
    body = bytearray(encoded(checkpoint)[:-4])
    body[10] = codec.VERSION + 1
    (tmp_path / store.save(checkpoint)).write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    with pytest.raises(StateError, match=f"format {codec.VERSION + 1}.*upgrade"):
        store.load(store.names())


def test_pruning_spares_the_last_two_a_successor_and_other_files(checkpoint, tmp_path):
    store = CheckpointStore(tmp_path)
    (tmp_path / "notes.txt").touch()
    _, previous, _, newest, successor = (store.save(checkpoint) for _ in range(5))
    store.prune(newest, previous)
    assert {each.name for each in tmp_path.iterdir()} == {previous, newest, successor, "notes.txt"}


class InMemory(StateStore):
    """A store without a disk or links, in which the files named in `unreadable` fail."""

    def __init__(self):
        self.files, self.unreadable = {}, {}

    def address(self, name=""):
        return f"memory:/{name}"

    def put(self, name, pieces, *, atomic=False):
        self.files[name] = b"".join(pieces)

    def link(self, name, existing):
        raise OSError(errno.ENOTSUP, "no links")

    def get(self, name, most=None):
        if name in self.unreadable:
            raise OSError(self.unreadable[name], "it fails")
        return memoryview(self.files[name][:most])

    def size(self, name):
        return len(self.files[name])

    def list(self):
        return list(self.files)

    def delete(self, name):
        self.files.pop(name, None)

    def sync(self):
        pass


def test_checkpoints_and_their_parts_need_no_directory(checkpoint, monkeypatch):
    whole = encoded(checkpoint)
    store = CheckpointStore(memory := InMemory())
    with monkeypatch.context() as patch:
        patch.setattr(codec, "PART_BYTES", 1000)
        _, previous, newest = (store.save(checkpoint) for _ in range(3))
    store.prune(newest, previous)
    assert store.names() == [newest, previous]
    assert store.size(newest) + store.size(previous) == sum(map(len, memory.files.values()))
    assert encoded(store.load([newest])[1]) == whole

    part = newest.replace("checkpoint", "part0")
    memory.unreadable[part] = errno.EIO
    assert store.load(store.names())[0] == previous
    memory.unreadable[part] = errno.EACCES
    with pytest.raises(StateError, match=f"cannot read memory:/{newest}"):
        store.load(store.names())


def test_only_adjustable_settings_may_change(checkpoint):
    assert resume(checkpoint, small(top_k=3, max_pairs=99)).settings.top_k == 3
    with pytest.raises(StateError, match=r"window = 100s \(not 1m\), seed = 0 \(not 1\)"):
        resume(checkpoint, small(window=60, seed=1))


def test_a_directory_has_one_user_at_a_time(tmp_path):
    with (
        CheckpointStore(tmp_path).locked(),
        pytest.raises(StateError, match="another process"),
        CheckpointStore(tmp_path).locked(),
    ):
        pass
