"""A disk cache of the model's programs, so that a later run need neither trace nor compile them.

The cache is switched on through an environment variable, so only the commands enable it. This
module does not import TensorFlow, which lets them do so before TensorFlow loads.
"""

import hashlib
import os
import platform
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

_FLAGS_VARIABLE = "TF_XLA_FLAGS"
_DIRECTORY_FLAG = "--tf_xla_persistent_cache_directory"
_MAX_FILES, _DIGEST_BYTES = 512, 32
_MIN_FREE_BYTES = 64 * 2**20
"""XLA refuses to run a program that it fails to write, so a nearly full disk gets no cache."""

_directory: Path | None = None


def enable() -> None:
    """Cache this process's programs in the user's cache directory, and prune the oldest files.

    Call this before the first program is compiled. It does nothing if the directory cannot be
    written, if the disk is nearly full, or if the user has already given XLA a cache directory.
    """
    global _directory
    flags = os.environ.get(_FLAGS_VARIABLE, "")
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        directory = home / "streamdeen" / _machine_key()
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        has_room = shutil.disk_usage(directory).free > _MIN_FREE_BYTES
        if has_room and os.access(directory, os.W_OK) and _DIRECTORY_FLAG not in flags:
            _delete(sorted(directory.iterdir(), key=os.path.getmtime)[:-_MAX_FILES])
            os.environ[_FLAGS_VARIABLE] = f"{flags} {_DIRECTORY_FLAG}={_quoted(directory)}"
            _directory = directory


def kept(name: str, make: Callable[[str], bytes]) -> bytes:
    """Return the bytes that an earlier run has kept under this name, or else make and keep them."""
    if _directory is None:
        return make(name)
    path = _directory / f"{name}.trace"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(content := stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return content
    content = make(name)
    with suppress(OSError):  # a reader takes a file that is half written for a damaged one
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return content


def discard() -> bool:
    """Delete every cached program, and return whether the cache is enabled."""
    if _directory:
        _delete(list(_directory.glob("*")))
    return _directory is not None


def _machine_key() -> str:
    """Hash what XLA's own key leaves out: the processor, TensorFlow's version and XLA's flags."""
    described = [platform.machine(), version("tensorflow"), os.environ.get("XLA_FLAGS", "")]
    with suppress(OSError):
        described += re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def _quoted(path: Path) -> str:
    """Quote a path for XLA's parser of flags."""
    return '"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", str(path)))


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
