"""Spread a program's chains over devices and hosts."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "chains"
_MAX_CPU_DEVICES = 16
_FEW_CORES = 2  # on which a long density was still no faster in a batch than in a loop


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster's scheduler often restricts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chain_mesh(devices: Sequence[Any] | None) -> Mesh | None:
    """A mesh over ``devices``, or over all of them; ``None`` for the default device alone."""
    chosen = jax.devices() if devices is None else list(devices)
    if devices is None and jax.default_backend() == "cpu" and jax.process_count() == 1:
        # Importing PyMC makes 100 CPU devices, and each would get chains of its own.
        chosen = chosen[: min(usable_cores(), _MAX_CPU_DEVICES)]
    is_cached = jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache
    if is_cached and jax.process_count() > 1 and jax.default_backend() == "cpu":
        warnings.warn(
            "JAX can hang when several CPU processes use its persistent compilation cache. Set "
            "JAX_ENABLE_COMPILATION_CACHE=false for this job.",
            stacklevel=2,
        )
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a non-empty list from jax.devices(), got {devices!r}")
    if len(chosen) == 1 and (devices is None or chosen == jax.devices()[:1]):
        return None
    return Mesh(chosen, (_AXIS,))


def has_few_cores(mesh: Mesh | None) -> bool:
    """Whether each device is a CPU with too few cores to gain by sharing out a batch of points."""
    if mesh is None:
        return jax.default_backend() == "cpu" and usable_cores() <= _FEW_CORES
    local = mesh.local_devices
    return local[0].platform == "cpu" and usable_cores() <= _FEW_CORES * len(local)


def padded(num_chains: int, mesh: Mesh | None) -> int:
    """The least count of at least ``num_chains`` that the devices share evenly."""
    return num_chains if mesh is None else -(-num_chains // mesh.size) * mesh.size


def replicated(tree: Any, mesh: Mesh) -> Any:
    """``tree``, which every host holds alike, with a copy on each device of the mesh."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Any:
        if getattr(leaf, "sharding", None) is not None:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(place, tree)


def pooled_mean(values: Array, mesh: Mesh | None) -> Array:
    """The mean over every device's chains, inside `over_chains`."""
    return values.mean() if mesh is None else jax.lax.pmean(values.mean(), _AXIS)


def over_chains(
    function: Callable[[Any, Any], tuple[Any, Any]], mesh: Mesh | None, shared: Any, split: Any
) -> tuple[Any, Any]:
    """Call ``function(shared, split) -> (shared, split)`` with each device on its own chains.

    Every device runs its own loops, so none waits for another unless it pools. The outputs are
    then copied to all, so that every host can read them.
    """
    if mesh is None:
        return function(shared, split)
    specs = PartitionSpec(), PartitionSpec(_AXIS)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    return jax.lax.with_sharding_constraint(mapped(shared, split), NamedSharding(mesh, specs[0]))
