"""Count the cores that this process may really use.

A container sees all of its machine's cores, even if its quota allows it only a few. With a thread
for each core it would spend the quota in a burst, and then be stopped for the rest of each period.
This module imports no large library, so that the commands can ask before those load.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def usable_cores() -> int:
    """Return the number of cores that the affinity mask and the CPU quota both allow."""
    has_mask = hasattr(os, "sched_getaffinity")  # macOS has none
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@cache
def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """Return the cores' worth of time that a process's cgroups allow, or infinity without a limit.

    A cgroup is also bound by the quotas of those above it, so the least of them all counts.
    """
    try:
        return min(map(_quota_of, _cpu_cgroups(process)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def _cpu_cgroups(process: Path) -> Iterator[Path]:
    """Yield the folder of the process's cgroup and of each visible ancestor, in both versions."""
    own = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(process / "mountinfo"):
        mount, _, filesystem = line.partition(" - ")
        if (cgroup := own.get(filesystem.partition(" ")[0])) is None:
            continue
        # A mount shows the cgroups from `root` down. In a container, that is often its own.
        root, folder = (Path(_unescaped(field)) for field in mount.split(" ")[3:5])
        below = cgroup.relative_to(root) if cgroup.is_relative_to(root) else Path()
        yield from (folder / each for each in (below, *below.parents))


def _quota_of(cgroup: Path) -> float:
    """Read one cgroup's own quota. Where it has none, version 2 says "max" and version 1 "-1"."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            words = (word for name in names for word in (cgroup / name).read_text().split())
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                return quota / period
    return math.inf


def _lines(path: Path) -> list[str]:
    return list(map(os.fsdecode, path.read_bytes().splitlines()))


def _unescaped(field: str) -> str:
    """Undo the octal escapes with which the kernel writes spaces and backslashes in a mount."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)
