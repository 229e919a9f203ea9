"""The memory that this process may use, and the refusal of a request for more."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from stereojax.core.forks import system_text

SHARE = 0.8  # of the memory, that a request may take


def host_memory() -> float:
    """In bytes; inf where the system does not say."""
    limits = [math.inf, *cgroup_limits(Path("/")), *_left_under_ulimit()]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def check_room(needed: float, request: str, remedy: str) -> None:
    if needed > SHARE * (available := host_memory()):
        raise ValueError(
            f"{request} would need {needed / 2**30:,.1f} GiB of memory, and this process may use "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )


def _left_under_ulimit() -> Iterator[int]:
    """These limits count addresses, of which JAX has already taken a gigabyte or more."""
    if sys.platform == "win32":
        return
    import resource

    pages = system_text(Path("/proc/self/statm")).split() or ["0"] * 6
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - int(used) * resource.getpagesize(), 0)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control groups and of all that enclose them."""
    mount = root / "sys/fs/cgroup"
    for line in system_text(root / "proc/self/cgroup").splitlines() or ["0::/", "0:memory:/"]:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := system_text(mount / controllers / folder / file)).isdigit():
                yield int(text)
