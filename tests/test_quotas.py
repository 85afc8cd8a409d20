"""The default number of jobs, on a machine of 64 cores whose answers are substituted."""

import os
import sys

import pytest

from snis_cli import quotas
from snis_cli.parallel import checked_jobs

GIB = 2**30
DOCKER_V1 = "5:memory:/docker/ab\n4:cpu,cpuacct:/docker/ab\n1:name=systemd:/docker/ab\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def jobs(membership=None, files=(), memory=1024 * GIB, descriptors=1024):
        for name, text in dict(files, **({"membership": membership} if membership else {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(quotas, "_CGROUPS", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
        monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": memory // 4096, "SC_PAGE_SIZE": 4096}.get)
        monkeypatch.setattr("resource.getrlimit", lambda which: (descriptors, descriptors))
        return checked_jobs(None)

    return jobs


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (None, {}, 64),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64),
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"memory.max": 2 * GIB, "memory.high": "max"}, 4),
        ("0::/", {"memory.max": GIB // 4}, 1),
        ("0::/", {"cpu.max": "", "memory.max": "unheard of"}, 64),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 3 * GIB, "slurm/other/memory.max": GIB}, 6),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        (DOCKER_V1, {"cpu/cpu.cfs_quota_us": 250000, "cpu/cpu.cfs_period_us": 50000}, 5),
        (DOCKER_V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
        (DOCKER_V1, {"memory/memory.limit_in_bytes": 4 * GIB}, 8),
        (DOCKER_V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
    ],
)
def test_jobs_fit_the_control_groups(machine, membership, files, expected):
    assert machine(membership, files) == expected


def test_jobs_fit_the_memory_and_the_descriptors_but_a_number_given_stands(machine):
    assert machine(memory=8 * GIB) == 16
    assert machine(descriptors=24) == 1
    assert checked_jobs(12) == 12


def test_windows_has_only_a_count_of_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(os, "cpu_count", lambda: 96)
    for name in ("sched_getaffinity", "sysconf"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert quotas.usable_cores() == 96
