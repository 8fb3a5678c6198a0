"""Keep checkpoints in a `StateStore`. One gets its final name only once it is whole and on disk.

Each large array of a checkpoint is a part, in a file of its own. A part that has not changed is not
written again, but linked from the whole checkpoint before the last. So the two that are kept have
no file in common, and a damaged file still leaves one of them whole.

A checkpoint that is a `Continuation` needs the earlier ones that it names. Whatever keeps or
measures it here does the same to them.
"""

import errno
import hashlib
import logging
import re
import secrets
import weakref
import zlib
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.checkpoint import codec
from streamdeen.checkpoint.codec import Checkpoint, Continuation, Part
from streamdeen.checkpoint.compression import compressed
from streamdeen.checkpoint.storage import Directory, StateStore
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import ADJUSTABLE_SETTINGS, Settings, format_duration

_NAME = re.compile(r"(\d{12})-[0-9a-f]{8}\.(checkpoint|partial|part\d+)")
_BYTES_OF_NAMES = 2**15
"""A checkpoint names the earlier ones that it needs within this many of its first bytes."""
_log = logging.getLogger(__name__)


class CheckpointStore:
    """Saves, loads and deletes the checkpoints in one place. Failures raise `StateError`.

    The place is a `StateStore`, or the path of a directory. `address` names it in messages.
    """

    def __init__(self, place: StateStore | Path) -> None:
        self._storage = Directory(place) if isinstance(place, Path) else place
        self.address, self._parts = self._storage.address(), _PartWriter(self._storage)
        self._sizes: dict[str, int] = {}

    def names(self) -> list[str]:
        """Return the names of the finished checkpoints, newest first."""
        return [name for name in self.files() if name.endswith(".checkpoint")]

    def save(self, checkpoint: Checkpoint | Continuation, idle: Collection[str] = ()) -> str:
        """Write a checkpoint durably, and return its name.

        The name is a sequence number and a random suffix, which keeps two writers' files apart.
        For the `idle` networks, see `codec.encode`.
        """
        sequence = max(map(_sequence, self.files()), default=0) + 1
        name = f"{sequence:012}-{secrets.token_hex(4)}.checkpoint"
        with self._explained("write to"):
            try:
                pieces = codec.encode(checkpoint, partial(self._parts.keep, name), idle)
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
                checkpoint = self._whole(file)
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
        """Return a checkpoint's size in bytes, including all the files that it needs."""
        files, known = {name, *self._needed_by([name], self.files())}, self._sizes
        with self._explained("read"):
            self._sizes = {x: known.get(x) or self._storage.size(x) for x in files}
        return sum(self._sizes.values())

    def prune(self, newest: str, previous: str | None) -> None:
        """Delete all but these two, and any that another instance has written after them."""
        self._delete(self._superseded(newest, previous))

    def purge(self, newest: str, previous: str | None) -> None:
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
            needed = self._needed_by([last], files := self.files())
            for name in [*(set(files) - needed), last, *(needed - {last})]:
                self._storage.delete(name)
            self._storage.sync()

    def delete(self, *checkpoints: str | None) -> None:
        """Delete these checkpoints with their parts."""
        self._delete(_files_of(checkpoints, self.files()))

    def discard(self, files: Collection[str], keep: Iterable[str | None]) -> None:
        """Delete these files, except those that the checkpoints in `keep` need."""
        self._delete(set(files) - self._needed_by(keep, files))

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

    def _whole(self, name: str) -> Checkpoint:
        """Read a checkpoint. If it is a continuation, do its logs again."""
        if isinstance(last := self._read(name), Checkpoint):
            return last
        try:
            base, *logs = map(self._read, last.earlier)
        except FileNotFoundError:
            raise DamagedStateError("an earlier checkpoint that it needs is missing") from None
        except DamagedStateError as error:
            raise DamagedStateError(f"of an earlier checkpoint that it needs, {error}") from None
        assert isinstance(base, Checkpoint)
        logged = [each.log for each in (*logs, last) if isinstance(each, Continuation)]
        snapshot = Updater.redo(base.snapshot, logged)
        snapshot = snapshot._replace(frontier=last.frontier, accounts=last.accounts)
        return Checkpoint(snapshot, last.source_position, base.version)

    def _read(self, name: str) -> Checkpoint | Continuation:
        return codec.decode(self._storage.get(Path(name).name), partial(self._read_part, name))

    def _read_part(self, checkpoint: str, number: int) -> np.ndarray:
        try:
            return np.frombuffer(self._storage.get(_part_name(checkpoint, number)), np.uint8)
        except FileNotFoundError:
            raise DamagedStateError(f"its part {number} is missing") from None
        except OSError as error:
            if error.errno == errno.EIO:  # a bad sector spoils this checkpoint, but not the other
                raise DamagedStateError(f"its part {number} is cut short or garbled") from None
            raise

    def _needed_by(self, checkpoints: Iterable[str | None], files: Iterable[str]) -> set[str]:
        """Return those of the files that belong to these checkpoints, or to their earlier ones."""
        names = [Path(name).name for name in checkpoints if name]
        with self._explained("read"):
            for name in list(names):
                try:
                    names += codec.earlier_of(bytes(self._storage.get(name, _BYTES_OF_NAMES)))
                except OSError as error:  # one that is lost needs nothing, but any other may
                    if error.errno not in (errno.ENOENT, errno.EIO):
                        raise
        return _files_of(names, files)

    def _superseded(self, newest: str, previous: str | None) -> list[str]:
        """Return the files that are no later than `newest`, and that neither checkpoint needs."""
        no_later = {name for name in self.files() if _sequence(name) <= _sequence(newest)}
        return list(no_later - self._needed_by([newest, previous], no_later))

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
    array: weakref.ref[np.ndarray] | None  # a bundle is known by its digest instead
    name: str
    checksum: int


class _PartWriter:
    """Writes the parts of a store's whole checkpoints, and remembers those of the last two."""

    def __init__(self, storage: StateStore) -> None:
        self._storage = storage
        self._last_two: deque[dict[int | bytes, _WrittenPart]] = deque([{}, {}], maxlen=2)

    def keep(self, checkpoint: str, parts: list[Part]) -> list[int]:
        """Write or link a file for each part, and return their checksums.

        State is never changed in place, so an array that is the same object has the same bytes.
        """

        def keep_one(number: int) -> tuple[int | bytes, _WrittenPart]:
            part, name = parts[number], _part_name(checkpoint, number)
            key = hashlib.sha256(part).digest() if isinstance(part, bytes) else id(part)
            earlier = self._last_two[0].get(key)
            if earlier and (earlier.array is None or earlier.array() is part):
                with suppress(OSError):  # it is gone, or this store has no links
                    self._storage.link(name, earlier.name)
                    return key, earlier._replace(name=name)
            if isinstance(part, bytes):
                return key, _WrittenPart(
                    None, name, self._write(name, np.frombuffer(part, np.uint8))
                )
            return key, _WrittenPart(weakref.ref(part), name, self._write(name, part))

        written = in_threads(keep_one, range(len(parts)))
        self._last_two.append(dict(written))
        return [each.checksum for _, each in written]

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


def _files_of(checkpoints: Iterable[str | None], files: Iterable[str]) -> set[str]:
    """Return those of the files that are these checkpoints or their parts."""
    stems = {Path(name).stem for name in checkpoints if name}
    return {name for name in files if name.partition(".")[0] in stems}


def _part_name(checkpoint: str, number: int) -> str:
    return f"{Path(checkpoint).stem}.part{number}"


def _sequence(name: str) -> int:
    return int(name.partition("-")[0])
