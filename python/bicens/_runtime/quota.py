"""The processor time that Linux's control groups allow, as containers and schedulers set it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """In cores, rounded up: the lowest of this process's group and those above it."""
    shares = []
    for folder in _groups(root):
        # Version 2 has both numbers in one file. Without a quota, the first is "max" or -1.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    shares.append(math.ceil(quota / period))
    return min(shares, default=None)


def _groups(root: Path) -> Iterator[Path]:
    """A container may see its own group as the top one, whatever path it is told."""
    paths = {"": "/", "cpu": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                paths[controllers] = paths["cpu" if controllers else ""] = path
    for mount, path in paths.items():
        own = PurePosixPath(path.lstrip("/"))
        yield from (root / "sys/fs/cgroup" / mount / group for group in (own, *own.parents))
