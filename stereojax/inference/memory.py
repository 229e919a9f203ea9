"""Refuse a request whose draws cannot fit in the host's memory."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_INFO_BYTES = 32  # a draw's log density and info
_SHARE = 0.8  # of the memory, that the draws may take


def host_memory() -> float:
    """Bytes of memory that this process may use, or inf where the system does not say."""
    limits = [math.inf, *cgroup_limits(Path("/"))]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control groups and of all that enclose them."""
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/", "0:memory:/"]:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _text(mount / controllers / folder / file)).isdigit():
                yield int(text)


def _text(path: Path) -> str:
    return path.read_text().strip() if os.access(path, os.R_OK) else ""


def _bytes(one_draw: Any) -> int:
    leaves = jax.tree.leaves(one_draw)
    copies = 1 if len(leaves) == 1 else 2  # the checks join several leaves into one array
    return copies * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) + _INFO_BYTES


def most_to_grow_to(one_draw: Any, num_chains: int) -> float:
    """The draws a chain for which there is room beside the arrays that they replace."""
    return _SHARE * host_memory() / 2 / (_bytes(one_draw) * num_chains)


def check_fits(one_draw: Any, num_chains: int, num_draws: int) -> None:
    needed, available = _bytes(one_draw) * num_chains * num_draws, host_memory()
    if needed > _SHARE * available:
        raise ValueError(
            f"num_chains={num_chains} and num_draws={num_draws} need {needed / 2**30:,.1f} GiB of "
            f"memory for the draws, and this machine has {available / 2**30:,.1f} GiB. Lower "
            "num_draws and raise thin, or pass keep= to store only what you need."
        )
