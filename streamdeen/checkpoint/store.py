"""A directory of checkpoints. A checkpoint gets its final name only once it is whole and on disk.

Each large array of a checkpoint is a part, in a file of its own. A part that has not changed is not
written again, but hard-linked from the checkpoint before the last. So the two checkpoints that are
kept have no file in common, and a damaged file still leaves one of them whole.
"""

import fcntl
import logging
import os
import re
import secrets
import weakref
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.checkpoint import codec
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.compression import compressed
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import ADJUSTABLE_SETTINGS, Settings, format_duration

_NAME = re.compile(r"(\d{12})-[0-9a-f]{8}\.(checkpoint|partial|part\d+)")
_log = logging.getLogger(__name__)


class CheckpointStore:
    """Saves, loads and deletes the checkpoints in one directory. Failures raise `StateError`."""

    def __init__(self, directory: Path) -> None:
        self.directory, self._parts = directory, _PartWriter()

    def names(self) -> list[str]:
        """Return the names of the finished checkpoints, newest first."""
        return [name for name in self.files() if name.endswith(".checkpoint")]

    def save(self, checkpoint: Checkpoint) -> str:
        """Write a checkpoint durably, and return its name.

        The name is a sequence number and a random suffix, which keeps two writers' files apart.
        """
        sequence = max(map(_sequence, self.files()), default=0) + 1
        path = self.directory / f"{sequence:012}-{secrets.token_hex(4)}.checkpoint"
        unfinished = path.with_suffix(".partial")
        with self._explained("write to"):
            self.directory.mkdir(parents=True, exist_ok=True)
            try:
                _write_durably(
                    unfinished, codec.encode(checkpoint, partial(self._parts.keep, path))
                )
                unfinished.rename(path)
            except BaseException:
                self._delete(self._files_of(path.name))
                raise
            _sync_directory(self.directory)
        return path.name

    def load(self, names: Sequence[str]) -> tuple[str, Checkpoint]:
        """Return the name and content of the first of these checkpoints that is not damaged."""
        problems = []
        for name in names:
            path = self.directory / Path(name).name
            try:
                checkpoint = codec.decode(path.read_bytes(), partial(_read_part, path))
            except (FileNotFoundError, DamagedStateError) as error:
                problems.append(
                    f"{path}: {'it is missing' if isinstance(error, OSError) else error}"
                )
            except (OSError, StateError) as error:
                raise StateError(f"cannot read {path}: {error}") from None
            else:
                for problem in problems:
                    _log.warning("%s; going back to %s", problem, name)
                return name, checkpoint
        raise DamagedStateError(f"no checkpoint is whole ({'; '.join(problems)})")

    def check_usable(self, names: Sequence[str]) -> None:
        """Raise unless one of these checkpoints can be opened, and another could be written.

        This reads only the first bytes. It raises `DamagedStateError` if none of them is there.
        """
        for path in (self.directory / Path(name).name for name in names):
            try:
                with path.open("rb") as file:
                    codec.check_format(file.read(codec.HEAD_BYTES))
            except FileNotFoundError:
                continue
            except (OSError, StateError) as error:
                reason = error.strerror if isinstance(error, OSError) else error
                raise StateError(
                    f"cannot read the checkpoint in {self.directory}: {reason}"
                ) from None
            if not os.access(self.directory, os.W_OK):
                raise StateError(f"cannot write to {self.directory}: check its owner and its mount")
            return
        raise DamagedStateError(f"{self.directory} lacks the checkpoint that was last committed")

    def size(self, name: str) -> int:
        """Return a checkpoint's size in bytes, including its parts."""
        with self._explained("read"):
            return sum(
                (self.directory / each).stat().st_size for each in {name, *self._files_of(name)}
            )

    def prune(self, newest: str, previous: str | None) -> None:
        """Delete all but these two, and any that another instance has written after them."""
        self._delete(self._superseded(newest, previous))

    def purge(self, newest: str, previous: str) -> None:
        """Delete what `prune` would, but durably, and raise if any file cannot be deleted.

        This is for when the older checkpoints hold something that has since been forgotten.
        """
        with self._explained("delete the older checkpoints in"):
            for name in sorted(self._superseded(newest, previous)):
                (self.directory / name).unlink(missing_ok=True)
            _sync_directory(self.directory)

    def clear(self, last: str) -> None:
        """Delete every checkpoint durably, and `last` only once the others are gone."""
        with self._explained("delete the checkpoints in"):
            for name in [*_not_of([last], self.files()), *sorted(self._files_of(last))]:
                (self.directory / name).unlink(missing_ok=True)
            _sync_directory(self.directory)

    def delete(self, *checkpoints: str | None) -> None:
        """Delete these checkpoints with their parts."""
        self._delete(file for name in checkpoints if name for file in self._files_of(name))

    def discard(self, files: Iterable[str], keep: Iterable[str | None]) -> None:
        """Delete these files, except those that belong to the checkpoints in `keep`."""
        self._delete(_not_of(keep, files))

    @contextmanager
    def locked(self, *, wait: bool = False) -> Iterator[None]:
        """Hold the directory for this process alone. If another holds it, `wait` or else raise."""
        with self._explained("write to"):
            self.directory.mkdir(parents=True, exist_ok=True)
            file = (self.directory / "lock").open("w")
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise StateError(f"another process is using {self.directory}") from None
            yield

    def files(self) -> list[str]:
        """Return the names of all checkpoints and parts, finished or not, newest first."""
        with self._explained("read"):
            names = (
                [each.name for each in self.directory.iterdir()] if self.directory.exists() else []
            )
        return sorted(filter(_NAME.fullmatch, names), reverse=True)

    def _files_of(self, checkpoint: str) -> list[str]:
        return [name for name in self.files() if Path(name).stem == Path(checkpoint).stem]

    def _superseded(self, newest: str, previous: str | None) -> list[str]:
        """Return the files that are no later than `newest`, and belong to neither checkpoint."""
        no_later = (name for name in self.files() if _sequence(name) <= _sequence(newest))
        return _not_of([newest, previous], no_later)

    def _delete(self, names: Iterable[str]) -> None:
        for name in sorted(names):  # a checkpoint goes before its parts
            with suppress(OSError):
                (self.directory / name).unlink()

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn an `OSError` into a `StateError` that names the directory."""
        try:
            yield
        except OSError as error:
            raise StateError(f"cannot {action} {self.directory}: {error.strerror}") from None


def resume(checkpoint: Checkpoint, settings: Settings) -> Updater:
    """Restore a checkpoint's updater, or raise if `settings` change what the state depends on."""
    saved, wanted = checkpoint.snapshot.settings.model_dump(), settings.model_dump()
    if changed := [
        name for name in saved if name not in ADJUSTABLE_SETTINGS and saved[name] != wanted[name]
    ]:
        for values in (saved, wanted):
            values["window"] = format_duration(values["window"])
        differences = ", ".join(f"{name} = {saved[name]} (not {wanted[name]})" for name in changed)
        raise StateError(f"the state was made with {differences}: use those, or a new --state")
    return Updater.restore(checkpoint.snapshot._replace(settings=settings))


class _WrittenPart(NamedTuple):
    array: weakref.ref[np.ndarray]
    path: Path
    checksum: int


class _PartWriter:
    """Writes the parts of a store's checkpoints, and remembers those of the last two."""

    def __init__(self) -> None:
        self._last_two: deque[dict[int, _WrittenPart]] = deque([{}, {}], maxlen=2)

    def keep(self, checkpoint: Path, arrays: list[np.ndarray]) -> list[int]:
        """Write or link a file for each array, and return their checksums.

        State is never changed in place, so an array that is the same object has the same bytes.
        """

        def keep_one(number: int) -> _WrittenPart:
            array, path = arrays[number], _part_path(checkpoint, number)
            earlier = self._last_two[0].get(id(array))
            if earlier and earlier.array() is array:
                with suppress(OSError):  # it is gone, or this file system has no links
                    path.hardlink_to(earlier.path)
                    return earlier._replace(path=path)
            checksum = _write_durably(path, compressed(array))
            return _WrittenPart(weakref.ref(array), path, checksum)

        written = in_threads(keep_one, range(len(arrays)))
        self._last_two.append(dict(zip(map(id, arrays), written, strict=True)))
        return [each.checksum for each in written]


def _read_part(checkpoint: Path, number: int) -> np.ndarray:
    try:
        return np.fromfile(_part_path(checkpoint, number), np.uint8)
    except FileNotFoundError:
        raise DamagedStateError(f"its part {number} is missing") from None


def _write_durably(path: Path, pieces: Iterable[bytes | memoryview]) -> int:
    """Write a file and force it to disk. Return its CRC-32."""
    checksum = 0
    with path.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
        file.flush()
        os.fsync(file.fileno())
    return checksum


def _not_of(checkpoints: Iterable[str | None], files: Iterable[str]) -> list[str]:
    """Return the files that belong to none of these checkpoints."""
    stems = {Path(name).stem for name in checkpoints if name}
    return [name for name in files if Path(name).stem not in stems]


def _part_path(checkpoint: Path, number: int) -> Path:
    return checkpoint.with_suffix(f".part{number}")


def _sequence(name: str) -> int:
    return int(name.partition("-")[0])


def _sync_directory(directory: Path) -> None:
    """Make a rename in this directory survive a loss of power."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
