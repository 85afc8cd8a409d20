"""What the system lets this process use: cores, memory and open files.

joblib reads CPU quotas too, but takes 0.1 s to import, and sees none that SLURM or systemd sets.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A job's peak, on a colour photograph or with a large index.
BYTES_PER_JOB = 512 * 2**20
# The parent holds three descriptors for each worker, and the last worker inherits them all.
_FILES_PER_JOB, _SPARE_FILES = 3, 32


def usable_cores() -> int:
    """How many jobs fit them all."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, *_cpu_quotas(), *(size // BYTES_PER_JOB for size in _memory_limits())]
    if sys.platform != "win32":
        import resource

        if (files := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) != resource.RLIM_INFINITY:
            limits.append((files - _SPARE_FILES) // _FILES_PER_JOB)
    return max(min(limits), 1)


def _cpu_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        with suppress(ValueError):
            quota, period = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            yield math.ceil(quota / period)


def _memory_limits() -> Iterator[int]:
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")
    for group in _groups("memory"):
        yield from _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in both versions. A container sees only the top."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top, group = _CGROUPS / (controllers and controller), PurePosixPath(name.lstrip("/"))
            yield from (top / each for each in (group, *group.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """No limit is written as "max" or -1."""
    return [int(word) for name in names for word in _text(group / name).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
