"""Refuse a fit that the machine could not hold, before the kernel ends it without a word."""

import os
from contextlib import suppress
from pathlib import Path

from streamdeen.errors import StreamdeenError
from streamdeen.model.batch.fitting import bytes_needed
from streamdeen.model.batch.records import Observed, Options

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MOST = 256 * 2**30
"""Beyond this, the model's 32-bit row numbers could overflow."""


def memory_limit() -> int:
    limits = [_MOST]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(observed: Observed, options: Options) -> None:
    needed, limit = bytes_needed(observed, options), memory_limit()
    if needed > limit:
        raise StreamdeenError(
            f"a fit of {len(observed.newcomers):,} windows, {len(observed.born):,} vertices and "
            f"{options.communities} communities needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and there is {limit / 2**30:,.1f}; take a wider window or fewer communities, or "
            "use `streamdeen replay`"
        )
