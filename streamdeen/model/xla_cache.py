"""XLA's programs on disk, so that a later run need not compile them. TensorFlow is not imported."""

import hashlib
import os
import platform
import re
import shutil
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

_FLAGS = "TF_XLA_FLAGS"
_FLAG = "--tf_xla_persistent_cache_directory"
_MOST_FILES = 64
_LEAST_FREE_BYTES = 64 * 2**20
"""A program that cannot be written does not run either."""

_directory: Path | None = None


def enable() -> None:
    """For every program of this process, if called before the first. Any obstacle leaves it off."""
    global _directory
    flags = os.environ.get(_FLAGS, "")
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        directory = home / "streamdeen" / _machine()
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        has_room = shutil.disk_usage(directory).free > _LEAST_FREE_BYTES
        if has_room and os.access(directory, os.W_OK) and _FLAG not in flags:
            _delete(sorted(directory.iterdir(), key=os.path.getmtime)[:-_MOST_FILES])
            os.environ[_FLAGS], _directory = f"{flags} {_FLAG}={_quoted(directory)}", directory


def discard() -> bool:
    """Empty it, and return whether it is in use."""
    if _directory:
        _delete(list(_directory.glob("*")))
    return _directory is not None


def _machine() -> str:
    """XLA's own key leaves out the processor and the release that a program was made for."""
    described = [platform.machine(), version("tensorflow")]
    with suppress(OSError):
        described += re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def _quoted(path: Path) -> str:
    return '"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", str(path)))


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
