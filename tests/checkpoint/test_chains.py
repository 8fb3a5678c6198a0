"""A snapshot with logs opens as the very state that was saved, whichever file is damaged."""

import math
import shutil

import numpy as np
import pyarrow as pa
import pytest

from streamdeen.checkpoint import chains, codec
from streamdeen.checkpoint.chains import Chains
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.forgetting import SECRET
from tests.support.sparse import as_if_large
from tests.support.streams import START, WIDTH, events_of, flood, in_windows, small, teams

CROWD = events_of(*((f"x{2 * number}", f"x{2 * number + 1}", 1) for number in range(100)))


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    monkeypatch.setattr(chains, "MOST_WINDOWS", 3)
    monkeypatch.setattr(chains, "_SHORT_LOG", 30)


def state_of(snapshot):
    """All of a snapshot as bytes, however its tables happen to be cut and its networks ordered."""
    held = {
        name: concatenate([each]).sort_by("time") for name, each in sorted(snapshot.held.items())
    }
    ordered = snapshot._replace(networks=dict(sorted(snapshot.networks.items())), held=held)
    return b"".join(codec.encode(codec.Checkpoint(ordered, {}), lambda parts: []))


class Saver:
    def __init__(self, folder, settings):
        self.folder, self.store, self.updater = folder, CheckpointStore(folder), Updater(settings)
        self._chains = Chains(self.store, self.updater, None)

    def step(self, events, until=-math.inf):
        """Take events, close windows and save. Return the bytes that were added to the disk."""
        before = self.files()
        self.updater.add(events, resent=True)
        list(self.updater.advance(START + until))
        self.saved = self._chains.save({"step": until})
        self.store.prune(*self.saved)
        return sum(size for file, size in self.files().items() if file not in before)

    def files(self):
        stats = (each.stat() for each in self.folder.glob("0*"))
        return {(each.st_ino, each.st_mtime_ns): each.st_size for each in stats}

    def opened(self, folder=None):
        name, checkpoint = CheckpointStore(folder or self.folder).load(self.saved)
        assert state_of(checkpoint.snapshot) == state_of(self.updater.snapshot())
        return name


@pytest.mark.parametrize(
    "changes",
    [
        {"live": True, "surprise_rate": 0.1, "directed": True},
        {"publish": "changed", "max_vertices": 215, "bipartite": True},
    ],
    ids=str,
)
def test_every_save_opens_as_the_state_that_was_saved(tmp_path, monkeypatch, changes):
    as_if_large(monkeypatch)
    saver, events = Saver(tmp_path, small(**changes)), teams(windows=9, per_window=20, size=4)
    saver.updater.alarms.ignore(pa.array(["b0"], pa.large_string()))
    saver.step(CROWD)
    for window in (0, 1, 2, 3, 4, 7, 8):
        late = events_of(("x9", f"late{window}", max(window - 1, 0) * WIDTH))
        own = concatenate(
            [in_windows(events, window, window + 1), flood("b0", "a1", window, 20), late]
        )
        saver.step(own[:7])
        saver.step(own[7:], until=window * WIDTH + 50)
        list(saver.updater.judge_open_windows(2))
        saver.step(own[:0])
        assert saver.opened() == saver.saved.newest
    assert saver.updater.network("default").background is not None


def test_any_one_damaged_or_missing_file_loses_nothing(tmp_path, monkeypatch):
    saver, events = Saver(tmp_path / "state", small()), teams(windows=5, per_window=40)
    for window in range(5):
        saver.step(in_windows(events, window, window + 1), until=window * WIDTH)
    names = saver.store.files()
    assert len(names) >= 5
    opened = set()
    for number, name in enumerate(names):
        shutil.copytree(saver.folder, copy := tmp_path / name)
        (copy / name).write_bytes((copy / name).read_bytes()[:-9]) if number % 2 else (
            copy / name
        ).unlink()
        opened.add(saver.opened(copy))
    assert opened == set(saver.saved)


def test_a_file_that_goes_missing_is_made_good_by_the_next_save(tmp_path):
    saver, events = Saver(tmp_path, small()), teams(windows=3, per_window=40)
    for window in range(2):
        saver.step(in_windows(events, window, window + 1), until=window * WIDTH)
    (tmp_path / saver.store.names()[-1]).unlink()
    saver.step(events[:0])
    for name in saver.saved:
        assert state_of(saver.store.load([name])[1].snapshot) == state_of(saver.updater.snapshot())


def test_no_more_windows_are_done_again_than_the_bound_and_the_files_stay_few(
    tmp_path, monkeypatch
):
    saver, events, counts = Saver(tmp_path, small()), teams(windows=12, per_window=40), []
    monkeypatch.setattr(
        Updater,
        "redo",
        lambda snapshot, logs: counts.append(sum(len(x.closes) for x in logs)) or snapshot,
    )
    for window in range(12):
        saver.step(in_windows(events, window, window + 1), until=window * WIDTH)
        saver.store.load(saver.saved[:1])
        assert len(saver.store.files()) <= 3 * chains.MOST_WINDOWS + 2
    assert max(counts) == chains.MOST_WINDOWS - 1


def test_networks_without_events_are_not_written_again(tmp_path):
    saver, events = Saver(tmp_path, small()), teams(windows=28, per_window=20)
    saver.step(
        concatenate(teams(windows=1, seed=n, network=f"idle{n}") for n in range(6)), until=WIDTH
    )
    written = [saver.step(in_windows(events, x, x + 1), until=x * WIDTH) for x in range(1, 19)]
    assert np.median(written) < max(written) / 50
    parts = {file for file, size in saver.files().items() if size < max(written) / 3}
    for window in range(19, 28):
        saver.step(in_windows(events, window, window + 1), until=window * WIDTH)
    bundles = {(x.stat().st_ino, x.stat().st_mtime_ns) for x in tmp_path.glob("*.part*")}
    assert (len(bundles), bundles <= parts) == (2 * 6, True)
    saver.opened()


def test_after_forgetting_no_log_holds_the_vertex(tmp_path):
    saver, events = Saver(tmp_path, small()), teams(windows=3, per_window=40)
    for window in range(3):
        own = in_windows(events, window, window + 1), events_of(("a0", SECRET, window * WIDTH))
        saver.step(concatenate(own), until=window * WIDTH)
    saver.updater.forget("default", Unwanted.of([SECRET], None, small()))
    saver.step(events[:0])
    assert sorted(saver.store.files()) == sorted(saver.saved)
    for name in saver.saved:
        assert not codec.earlier_of((tmp_path / name).read_bytes())
        updater = resume(saver.store.load([name])[1], small())
        assert SECRET not in str(
            [
                updater.network("default").ids.to_pylist(),
                updater.snapshot().held["default"].to_pylist(),
            ]
        )
