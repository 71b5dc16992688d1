"""Containers and schedulers limit a process's processor time through Linux's control groups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

# These files hold a group's quota of time and the period in which it may be spent. Version 2 of
# control groups has both numbers in one file, and version 1 has a file for each.
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the process's quota of processor time in cores, rounded up, or None if it has none.

    The quota that binds is the lowest among the process's control group and the groups above it.
    """
    quotas_in_cores = []
    for folder in _control_group_folders(root):
        for names in _QUOTA_FILES:
            # A group without a quota has no such file, or has "max" or -1 as its first number.
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    quotas_in_cores.append(math.ceil(quota / period))
    return min(quotas_in_cores, default=None)


def _control_group_folders(root: Path) -> Iterator[Path]:
    """Yield every folder that may describe the process's control group or a group above it.

    The top folders are always among them, since a container may see its own group there, whatever
    path it is told.
    """
    # Version 2 is mounted at the top. Version 1 is under "cpu", or a name such as "cpu,cpuacct".
    group_by_mount = {"": "/", "cpu": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                group_by_mount[""] = path
            elif "cpu" in controllers.split(","):
                group_by_mount[controllers] = path
                group_by_mount["cpu"] = path
    for mount, path in group_by_mount.items():
        process_group = PurePosixPath(path.lstrip("/"))
        for group in (process_group, *process_group.parents):
            yield root / "sys/fs/cgroup" / mount / group
