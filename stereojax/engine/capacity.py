"""Refuse more chains than the devices or the host have memory for."""

import math
from typing import Any

import jax
from jax.sharding import Mesh

from stereojax.density.flat import FlatDensity
from stereojax.engine import devices
from stereojax.engine.host_memory import SHARE, check_room, host_memory
from stereojax.engine.programs import Programs, buffer_rows

_VECTORS = 8  # that the leanest step holds for each chain: its state, a candidate and their noise
_COPIES = 4  # of a chain's buffer of draws, in float64, that warm-up was measured to hold at once
_DENSE_MATRICES = 6  # in float64, while one is fitted


def device_memory(mesh: Mesh | None) -> float:
    """The bytes that JAX may use on the smallest device; inf for a CPU, which states no limit."""
    stats = (device.memory_stats() or {} for device in devices.local(mesh))
    return min(each.get("bytes_limit", math.inf) for each in stats)


def check_chains(density: FlatDensity, point: Any, num_chains: int, mesh: Mesh | None) -> None:
    """By arithmetic alone, before anything is allocated. Each device gets every chain's draws."""
    rows = buffer_rows(num_chains, point.size)
    vectors = rows + _VECTORS / (mesh.size if mesh else 1)
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(density))
    _check(num_chains * vectors * point.size * point.dtype.itemsize + data, num_chains, mesh)
    check_room(
        8 * _COPIES * num_chains * (rows + 1) * (point.size + 4),  # 4 for a draw's info
        f"Warm-up with num_chains={num_chains} and {point.size:,} parameters",
        "Lower num_chains.",
    )


def check_dense(dimension: int) -> None:
    request = f"scale='dense' for {dimension:,} parameters"
    check_room(_DENSE_MATRICES * 8 * dimension**2, request, "Use 'auto' or 'low_rank'.")


def check_density(programs: Programs, point: Any) -> None:
    """By the compiler's count, since only it knows which of the density's arrays are stored.

    The size of the largest of them shows when a CPU need not ask.
    """
    count, largest = programs.num_chains, programs.workload.largest
    if device_memory(programs.mesh) < math.inf:
        _check(programs.evaluation_bytes(), count, programs.mesh)
    elif _VECTORS * count * largest * point.dtype.itemsize > SHARE * host_memory():
        check_room(
            programs.evaluation_bytes() * len(devices.local(programs.mesh)),
            f"An evaluation of this density on {count} chains",
            "Lower num_chains, use float32, or sum over the data in parts with jax.lax.scan.",
        )


def _check(needed: float, num_chains: int, mesh: Mesh | None) -> None:
    if needed > (available := device_memory(mesh)):
        amount = f"at least {needed / 2**30:,.1f} GiB of" if needed < math.inf else "more"
        raise ValueError(
            f"{num_chains} chains of this density need {amount} memory on each device, and JAX may "
            f"use {available / 2**30:,.1f} GiB of the {devices.local(mesh)[0].device_kind}. Lower "
            "num_chains, use float32, or pass more or larger devices=."
        )
