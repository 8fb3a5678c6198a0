"""Read the ids that raise no alarm from the file of --surprise-ignore, whenever it changes."""

import logging
from pathlib import Path

import pyarrow as pa

from streamdeen.errors import InputError, SettingsError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.files.content import to_utf8
from streamdeen.text import printable

_log = logging.getLogger(__name__)


class IgnoreList:
    """The ids in a file, one to a line. It raises `SettingsError` if that cannot be read at first.

    Later, a file that cannot be read gets one warning, and the last list stays in force.
    """

    def __init__(self, path: Path | None) -> None:
        self._path, self._ids = path, None
        self._version: tuple[int, ...] | None = None
        self._read_if_changed()

    def ids(self) -> pa.Array | None:
        """Return the ids, or None without a file. It is the same object until the file changes."""
        version = self._version
        try:
            if self._read_if_changed():
                _log.info(
                    "read the ids to ignore again", extra={"fields": {"ids": len(self._ids or ())}}
                )
        except SettingsError as error:
            if self._version != version:
                _log.warning("%s; keeping the ids that it had before", error)
        return self._ids

    def _read_if_changed(self) -> bool:
        if self._path is None:
            return False
        before, self._version = self._version, ()
        try:
            status = self._path.stat()
            self._version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if self._version == before:
                return False
            text = to_utf8(self._path.read_bytes(), None, BadRows())[0].decode()
        except (OSError, InputError) as error:
            reason = error.strerror if isinstance(error, OSError) else str(error).split(":")[0]
            name = printable(str(self._path))
            raise SettingsError(f"cannot read the ids to ignore from {name}: {reason}") from None
        ids = {spelling for line in text.split("\n") for spelling in _spellings(line) if spelling}
        self._ids = pa.array(sorted(ids), pa.large_string())
        return True


def _spellings(line: str) -> list[str]:
    """Return what a line may mean: itself, and itself without a spreadsheet's spaces and quotes."""
    bare = line.strip()
    is_quoted = len(bare) > 1 and bare[0] == bare[-1] == '"'
    return [line, bare, bare[1:-1].replace('""', '"') if is_quoted else bare]
