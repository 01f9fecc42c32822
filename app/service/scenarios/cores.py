"""How many cores long work may take from a machine that also makes live decisions."""

import os
from contextlib import suppress
from pathlib import Path

_MOST_WORKERS = 4  # each holds a whole trial in memory
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def spare_cores(quota_file: Path = _CPU_QUOTA) -> int:
    """Return the cores that the service may use, less one. It is at least one, and at most few."""
    return max(min(usable_cores(quota_file) - 1, _MOST_WORKERS), 1)


def usable_cores(quota_file: Path = _CPU_QUOTA) -> int:
    """Return how many cores this process may use, which is at least one."""
    has_affinity = hasattr(os, "sched_getaffinity")  # macOS has none
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    # A container's quota is shared, and a low priority does not keep work from using it up.
    with suppress(OSError, ValueError):  # no such file, or "max" for no quota
        quota, period = map(int, quota_file.read_text(encoding="ascii").split())
        cores = min(cores, quota // period)
    return max(cores, 1)
