import math
import os

import pytest

from streamdeen.arrays import cores


def quota(tmp_path, cgroups, mounts, files):
    """Lay out a process's view of its cgroups. A mount is (root, folder, type)."""
    (tmp_path / "cgroup").write_text(cgroups)
    lines = (
        f"30 20 0:1 {root} {tmp_path}/{folder} rw shared:4 - {kind} {kind} rw\n"
        for root, folder, kind in [("/", "disk", "ext4"), *mounts]
    )
    (tmp_path / "mountinfo").write_text("".join(lines))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    return cores.cpu_quota(tmp_path)


@pytest.mark.parametrize(
    ("top", "pod", "own", "expected"),
    [
        ("max", "max", "max", math.inf),
        ("max", "max", 150_000, 1.5),
        ("max", 200_000, 400_000, 2),
        (50_000, "max", "max", 0.5),
        ("max", "nonsense", 300_000, 3),
    ],
)
def test_the_least_quota_of_nested_cgroups_counts(tmp_path, top, pod, own, expected):
    limits = {"v2": top, "v2/pod": pod, "v2/pod/own": own, "v2/another": 1000}
    files = {f"{folder}/cpu.max": f"{limit} 100000" for folder, limit in limits.items()}
    assert quota(tmp_path, "0::/pod/own\n", [("/", "v2", "cgroup2")], files) == expected


@pytest.mark.parametrize(
    ("root", "folder", "limit", "expected"),
    [
        ("/", "cpu v1/box/a:b", 125_000, 2.5),
        ("/", "cpu v1/box", 50_000, 1),
        ("/box/a:b", "cpu v1", 100_000, 2),  # a container that has its own cgroup mounted
        ("/elsewhere", "cpu v1", 100_000, 2),
        ("/", "cpu v1/box/a:b", -1, math.inf),
    ],
)
def test_version_1_is_read_wherever_it_is_mounted(tmp_path, root, folder, limit, expected):
    cgroups = "4:cpu,cpuacct:/box/a:b\n3:cpuset:/other\n0::/\n"
    mounts = [(root, r"cpu\040v1", "cgroup"), ("/", "unified", "cgroup2")]
    files = {f"{folder}/cpu.cfs_quota_us": limit, f"{folder}/cpu.cfs_period_us": 50_000}
    assert quota(tmp_path, cgroups, mounts, files) == expected


def test_a_system_without_cgroups_has_no_quota(tmp_path):
    assert cores.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(
    ("mask", "allowed", "expected"), [(64, 1.5, 2), (64, 0.1, 1), (3, 8, 3), (5, math.inf, 5)]
)
def test_both_the_mask_and_the_quota_bound_the_cores(monkeypatch, mask, allowed, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(mask)))
    monkeypatch.setattr(cores, "cpu_quota", lambda: allowed)
    assert cores.usable_cores() == expected
