"""List the files that some paths stand for, where a path may be a folder."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn
from urllib.parse import unquote

from streamdeen.errors import InputError

_NOT_DATA = re.compile(
    r"[._]|~\$|.*(\.crc|_\$folder\$)$|(thumbs\.db|desktop\.ini)$"
    r"|(readme|licen[cs]e)(\.(?!csv|tsv|json|parquet|xls)[\w.-]+)?$|readme.*\.(md|txt)$",
    re.IGNORECASE,
)
"""Hidden files, READMEs, licences, and what Spark, Excel and Windows leave, such as _SUCCESS."""
_VERSIONED_TABLES = {
    "a Delta": "_delta_log",
    "a Hudi": ".hoodie",
    "an Iceberg": "metadata/*.metadata.json*",
    "a Paimon": "snapshot/snapshot-*",
}
"""Each kind, with what its folder holds."""
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class EventFile(NamedTuple):
    """A file to read."""

    path: str
    partition: dict[str, str | None]
    """The values that the names of its folders give to all its rows, as in day=2024-03-01."""


def list_files(paths: Sequence[str]) -> list[EventFile]:
    """Return the files in the order given, and those in a folder by name. None comes twice."""
    files: dict[str, EventFile] = {}
    for path in paths:
        found = [EventFile(path, {})]
        with suppress(OSError):  # Opening the path will fail too, and report it.
            if path not in ("-", "") and Path(path).is_dir():
                found = list(_walk(path))
        if not found:
            raise InputError(f"{path}: the folder holds no file of events")
        for file in found:
            files.setdefault(os.path.realpath(file.path), file)
    return list(files.values())


def _walk(top: str) -> Iterator[EventFile]:
    """Yield the data files in a folder and in the folders below it."""
    visited = set()
    for folder, folders, names in os.walk(top, onerror=_refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        for kind, sign in _VERSIONED_TABLES.items():
            if sign.partition("/")[0] in folders and next(Path(folder).glob(sign), None):
                raise InputError(
                    f"{folder}: {kind} table keeps files whose rows are deleted or replaced; "
                    "export it as Parquet"
                )
        folders[:] = sorted(name for name in folders if "=" in name[1:] or _is_data(name))
        levels = (Path(top).name, *Path(folder).relative_to(top).parts)
        pairs = (level.split("=", 1) for level in levels if "=" in level)
        partition = {unquote(k): None if v == _HIVE_NULL else unquote(v) for k, v in pairs}
        for name in sorted(filter(_is_data, names)):
            yield EventFile(str(Path(folder, name)), partition)


def _is_data(name: str) -> bool:
    return not _NOT_DATA.match(name)


def _refuse(error: OSError) -> NoReturn:
    raise InputError(f"{error.filename}: {str(error.strerror).lower()}")
