"""Refuse a request whose draws cannot fit in the host's memory."""

import math
import os
from pathlib import Path
from typing import Any

import jax

_INFO_BYTES = 32  # a draw's log density and info
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> float:
    """Bytes of memory that this process may use, or inf where the system does not say."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _CGROUP_LIMITS):  # a container or a cluster job may have less
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_fits(one_draw: Any, num_chains: int, num_draws: int) -> None:
    leaves = jax.tree.leaves(one_draw)
    copies = 1 if len(leaves) == 1 else 2  # the checks join several leaves into one array
    each = copies * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) + _INFO_BYTES
    needed, available = each * num_chains * num_draws, host_memory()
    if needed > 0.8 * available:
        raise ValueError(
            f"num_chains={num_chains} and num_draws={num_draws} need {needed / 2**30:,.1f} GiB of "
            f"memory for the draws, and this machine has {available / 2**30:,.1f} GiB. Lower "
            "num_draws and raise thin, or pass keep= to store only what you need."
        )
