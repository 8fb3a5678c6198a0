"""The file that forecasts are written to, which a resumed run cuts back to where it was saved."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamdeen.errors import StreamdeenError


class Output:
    """The name "-" is standard output, and None is nowhere. A file is untouched until `start`."""

    def __init__(self, name: str | None) -> None:
        self._name, self.wanted = name, name is not None
        path = Path(name or os.devnull)
        with self._explained():
            self._file: BinaryIO = sys.stdout.buffer if name == "-" else path.open("ab")
        self._path = path.resolve() if name != "-" and path.is_file() else None

    def start(self, earlier: tuple[str, int] | None) -> bool:
        """Keep what an earlier run had settled in this very file. Return whether there was any."""
        if self._path is None:
            return False
        path, length = earlier or ("", 0)
        same = path == str(self._path) and self._path.stat().st_size >= max(length, 1)
        with self._explained():
            self._file.truncate(length if same else 0)
        return same

    def write(self, data: bytes) -> None:
        with self._explained():
            self._file.write(data)
            self._file.flush()

    def settle(self) -> tuple[str, int] | None:
        """Make the file durable. Return its path and length, unless it is a pipe or the like."""
        if self._path is None:
            return None
        with self._explained():
            os.fsync(self._file.fileno())
            return str(self._path), os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        if self._name != "-":
            with suppress(OSError):  # every write was flushed, so a failure has been reported
                self._file.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise StreamdeenError(f"cannot write {self._name}: {error.strerror}") from None
