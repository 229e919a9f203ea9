"""Refuse more chains than an accelerator has memory for."""

import math
from typing import Any

import jax
from jax.sharding import Mesh

from stereojax._density import FlatDensity
from stereojax.engine import devices
from stereojax.engine.programs import Programs, buffer_rows

_VECTORS = 8  # that the leanest step holds for each chain: its state, a candidate and their noise


def device_memory(mesh: Mesh | None) -> float:
    """The bytes that JAX may use on the smallest device; inf for a CPU, which states no limit."""
    stats = (device.memory_stats() or {} for device in devices.local(mesh))
    return min(each.get("bytes_limit", math.inf) for each in stats)


def check_chains(density: FlatDensity, point: Any, num_chains: int, mesh: Mesh | None) -> None:
    """By arithmetic alone, before anything is allocated. Each device gets every chain's draws."""
    vectors = buffer_rows(num_chains, point.size) + _VECTORS / (mesh.size if mesh else 1)
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(density))
    _check(num_chains * vectors * point.size * point.dtype.itemsize + data, num_chains, mesh)


def check_density(programs: Programs, point: Any) -> None:
    """By the compiler's count, since only it knows which of the density's arrays are stored."""
    if device_memory(programs.mesh) < math.inf:
        _check(programs.evaluation_bytes(point.size), programs.num_chains, programs.mesh)


def _check(needed: float, num_chains: int, mesh: Mesh | None) -> None:
    if needed > (available := device_memory(mesh)):
        amount = f"at least {needed / 2**30:,.1f} GiB of" if needed < math.inf else "more"
        raise ValueError(
            f"{num_chains} chains of this density need {amount} memory on each device, and JAX may "
            f"use {available / 2**30:,.1f} GiB of the {devices.local(mesh)[0].device_kind}. Lower "
            "num_chains, use float32, or pass more or larger devices=."
        )
