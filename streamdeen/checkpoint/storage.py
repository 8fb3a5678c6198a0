"""Where the files of checkpoints are kept: the `StateStore` interface, and a directory.

A store knows only names and bytes. What the files mean, and in which order they may be written and
deleted, is the business of `CheckpointStore`. So another kind of storage needs only a class with
these methods.
"""

import fcntl
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from streamdeen.errors import StateError

Pieces = Iterable[bytes | memoryview]


class StateStore(Protocol):
    """A flat set of named files, which several threads and processes may use at once.

    Every failure is an `OSError`, and that of a missing file is a `FileNotFoundError`.
    """

    def address(self, name: str = "") -> str:
        """Say where a file is, or without a name where the store is, for use in messages."""

    def put(self, name: str, pieces: Pieces, *, atomic: bool = False) -> None:
        """Write a new file. If it is `atomic`, nobody can find it by this name until it is whole.

        A failure may leave a file behind, whose name differs from this one at most in its suffix.
        """

    def link(self, name: str, existing: str) -> None:
        """Make a new file with the bytes of an existing one, or raise if that is not cheap."""

    def get(self, name: str, most: int | None = None) -> memoryview:
        """Return a file's bytes, or at `most` so many from its beginning."""

    def size(self, name: str) -> int:
        """Return the number of bytes in a file."""

    def list(self) -> list[str]:
        """Return the names of all files, in any order. A store that is yet to be made has none."""

    def delete(self, name: str) -> None:
        """Delete a file, if it exists."""

    def sync(self) -> None:
        """Make all that has been put, linked and deleted so far survive a loss of power."""

    def is_writable(self) -> bool:
        """Tell whether a `put` would be allowed, without writing anything."""

    def locked(self, *, wait: bool) -> AbstractContextManager[None]:
        """Hold the store's lock. If another has it, `wait` or else raise `BlockingIOError`."""


def refuse_url(path: Path) -> None:
    """Raise `StateError` for a URL, which as a path would name a local folder such as `s3:`.

    If that folder exists, it may hold a state, and is used.
    """
    scheme, *rest = path.parts or [""]
    if rest and re.fullmatch(r"[a-z][a-z0-9+]+:", scheme) and not Path(scheme).is_dir():
        raise StateError(
            f"state is kept in a directory, and not at a URL such as {scheme}//…; give the path "
            "of a disk or volume that lasts"
        )


class Directory(StateStore):
    """A store in a directory, which is made when it is first written to."""

    def __init__(self, path: Path) -> None:
        refuse_url(path)
        self._path = path

    def address(self, name: str = "") -> str:
        return str(self._path / name)

    def put(self, name: str, pieces: Pieces, *, atomic: bool = False) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        path = self._path / name
        written = path.with_suffix(".partial") if atomic else path
        with written.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        if atomic:
            written.rename(path)

    def link(self, name: str, existing: str) -> None:
        (self._path / name).hardlink_to(self._path / existing)

    def get(self, name: str, most: int | None = None) -> memoryview:
        with (self._path / name).open("rb") as file:
            size = os.fstat(file.fileno()).st_size if most is None else most
            room = np.empty(size, np.uint8).data  # NumPy asks for huge pages, which fill faster
            return room[: file.readinto(room)]

    def size(self, name: str) -> int:
        return (self._path / name).stat().st_size

    def list(self) -> list[str]:
        return [each.name for each in self._path.iterdir()] if self._path.exists() else []

    def delete(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)

    def sync(self) -> None:
        descriptor = os.open(self._path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def is_writable(self) -> bool:
        return os.access(self._path, os.W_OK)

    @contextmanager
    def locked(self, *, wait: bool) -> Iterator[None]:
        self._path.mkdir(parents=True, exist_ok=True)
        with (self._path / "lock").open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            yield
