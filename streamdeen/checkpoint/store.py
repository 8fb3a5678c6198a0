"""Keep checkpoints in a `StateStore`. One gets its final name only once it is whole and on disk.

Each large array of a checkpoint is a part, in a file of its own. A part that has not changed is not
written again, but linked from the checkpoint before the last. So the two checkpoints that are kept
have no file in common, and a damaged file still leaves one of them whole.
"""

import errno
import logging
import re
import secrets
import weakref
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.checkpoint import codec
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.compression import compressed
from streamdeen.checkpoint.storage import Directory, StateStore
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import ADJUSTABLE_SETTINGS, Settings, format_duration

_NAME = re.compile(r"(\d{12})-[0-9a-f]{8}\.(checkpoint|partial|part\d+)")
_log = logging.getLogger(__name__)


class CheckpointStore:
    """Saves, loads and deletes the checkpoints in one place. Failures raise `StateError`.

    The place is a `StateStore`, or the path of a directory. `address` names it in messages.
    """

    def __init__(self, place: StateStore | Path) -> None:
        self._storage = Directory(place) if isinstance(place, Path) else place
        self.address, self._parts = self._storage.address(), _PartWriter(self._storage)

    def names(self) -> list[str]:
        """Return the names of the finished checkpoints, newest first."""
        return [name for name in self.files() if name.endswith(".checkpoint")]

    def save(self, checkpoint: Checkpoint) -> str:
        """Write a checkpoint durably, and return its name.

        The name is a sequence number and a random suffix, which keeps two writers' files apart.
        """
        sequence = max(map(_sequence, self.files()), default=0) + 1
        name = f"{sequence:012}-{secrets.token_hex(4)}.checkpoint"
        with self._explained("write to"):
            try:
                pieces = codec.encode(checkpoint, partial(self._parts.keep, name))
                self._storage.put(name, pieces, atomic=True)
            except BaseException:
                self.delete(name)
                raise
            self._storage.sync()
        return name

    def load(self, names: Sequence[str]) -> tuple[str, Checkpoint]:
        """Return the name and content of the first of these checkpoints that is not damaged."""
        problems = []
        for name in names:
            file = Path(name).name
            path = self._storage.address(file)
            try:
                checkpoint = codec.decode(self._storage.get(file), partial(self._read_part, file))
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
        for name in names:
            try:
                codec.check_format(bytes(self._storage.get(Path(name).name, codec.HEAD_BYTES)))
            except FileNotFoundError:
                continue
            except (OSError, StateError) as error:
                reason = error.strerror if isinstance(error, OSError) else error
                raise StateError(
                    f"cannot read the checkpoint in {self.address}: {reason}"
                ) from None
            if not self._storage.is_writable():
                raise StateError(f"cannot write to {self.address}: check its owner and its mount")
            return
        raise DamagedStateError(f"{self.address} lacks the checkpoint that was last committed")

    def size(self, name: str) -> int:
        """Return a checkpoint's size in bytes, including its parts."""
        with self._explained("read"):
            return sum(map(self._storage.size, {name, *self._files_of(name)}))

    def prune(self, newest: str, previous: str | None) -> None:
        """Delete all but these two, and any that another instance has written after them."""
        self._delete(self._superseded(newest, previous))

    def purge(self, newest: str, previous: str) -> None:
        """Delete what `prune` would, but durably, and raise if any file cannot be deleted.

        This is for when the older checkpoints hold something that has since been forgotten.
        """
        with self._explained("delete the older checkpoints in"):
            for name in sorted(self._superseded(newest, previous)):
                self._storage.delete(name)
            self._storage.sync()

    def clear(self, last: str) -> None:
        """Delete every checkpoint durably, and `last` only once the others are gone."""
        with self._explained("delete the checkpoints in"):
            for name in [*_not_of([last], self.files()), *sorted(self._files_of(last))]:
                self._storage.delete(name)
            self._storage.sync()

    def delete(self, *checkpoints: str | None) -> None:
        """Delete these checkpoints with their parts."""
        self._delete(file for name in checkpoints if name for file in self._files_of(name))

    def discard(self, files: Iterable[str], keep: Iterable[str | None]) -> None:
        """Delete these files, except those that belong to the checkpoints in `keep`."""
        self._delete(_not_of(keep, files))

    @contextmanager
    def locked(self, *, wait: bool = False) -> Iterator[None]:
        """Hold the store for this process alone. If another holds it, `wait` or else raise."""
        with ExitStack() as stack:
            with self._explained("write to"):
                try:
                    stack.enter_context(self._storage.locked(wait=wait))
                except BlockingIOError:
                    raise StateError(f"another process is using {self.address}") from None
            yield

    def files(self) -> list[str]:
        """Return the names of all checkpoints and parts, finished or not, newest first."""
        with self._explained("read"):
            return sorted(filter(_NAME.fullmatch, self._storage.list()), reverse=True)

    def _read_part(self, checkpoint: str, number: int) -> np.ndarray:
        try:
            return np.frombuffer(self._storage.get(_part_name(checkpoint, number)), np.uint8)
        except FileNotFoundError:
            raise DamagedStateError(f"its part {number} is missing") from None
        except OSError as error:
            if error.errno == errno.EIO:  # a bad sector spoils this checkpoint, but not the other
                raise DamagedStateError(f"its part {number} is cut short or garbled") from None
            raise

    def _files_of(self, checkpoint: str) -> list[str]:
        return [name for name in self.files() if Path(name).stem == Path(checkpoint).stem]

    def _superseded(self, newest: str, previous: str | None) -> list[str]:
        """Return the files that are no later than `newest`, and belong to neither checkpoint."""
        no_later = (name for name in self.files() if _sequence(name) <= _sequence(newest))
        return _not_of([newest, previous], no_later)

    def _delete(self, names: Iterable[str]) -> None:
        for name in sorted(names):  # a checkpoint goes before its parts
            with suppress(OSError):
                self._storage.delete(name)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn an `OSError` into a `StateError` that names the store."""
        try:
            yield
        except OSError as error:
            raise StateError(f"cannot {action} {self.address}: {error.strerror}") from None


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
    name: str
    checksum: int


class _PartWriter:
    """Writes the parts of a store's checkpoints, and remembers those of the last two."""

    def __init__(self, storage: StateStore) -> None:
        self._storage = storage
        self._last_two: deque[dict[int, _WrittenPart]] = deque([{}, {}], maxlen=2)

    def keep(self, checkpoint: str, arrays: list[np.ndarray]) -> list[int]:
        """Write or link a file for each array, and return their checksums.

        State is never changed in place, so an array that is the same object has the same bytes.
        """

        def keep_one(number: int) -> _WrittenPart:
            array, name = arrays[number], _part_name(checkpoint, number)
            earlier = self._last_two[0].get(id(array))
            if earlier and earlier.array() is array:
                with suppress(OSError):  # it is gone, or this store has no links
                    self._storage.link(name, earlier.name)
                    return earlier._replace(name=name)
            return _WrittenPart(weakref.ref(array), name, self._write(name, array))

        written = in_threads(keep_one, range(len(arrays)))
        self._last_two.append(dict(zip(map(id, arrays), written, strict=True)))
        return [each.checksum for each in written]

    def _write(self, name: str, array: np.ndarray) -> int:
        """Write an array as a compressed file, and return that file's CRC-32."""
        checksum = 0

        def summed_pieces() -> Iterator[bytes]:
            nonlocal checksum
            for piece in compressed(array):
                checksum = zlib.crc32(piece, checksum)
                yield piece

        self._storage.put(name, summed_pieces())
        return checksum


def _not_of(checkpoints: Iterable[str | None], files: Iterable[str]) -> list[str]:
    """Return the files that belong to none of these checkpoints."""
    stems = {Path(name).stem for name in checkpoints if name}
    return [name for name in files if Path(name).stem not in stems]


def _part_name(checkpoint: str, number: int) -> str:
    return f"{Path(checkpoint).stem}.part{number}"


def _sequence(name: str) -> int:
    return int(name.partition("-")[0])
