"""Spread a program's chains over devices and hosts."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "chains"


def default_device() -> Any:
    """Where a program runs if nothing places it."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def local(mesh: Mesh | None) -> list[Any]:
    """This host's devices that run the chains. Every choice for a platform goes by them."""
    return [default_device()] if mesh is None else mesh.local_devices


def is_cpu(mesh: Mesh | None) -> bool:
    return bool(local(mesh)[0].platform == "cpu")


def as_default(devices: Sequence[Any] | None) -> contextlib.AbstractContextManager[Any]:
    """Keep all that a call computes beside its chains, such as ``keep``, on the same devices."""
    given = () if devices is None else _checked(devices)
    own = [device for device in given if device.process_index == jax.process_index()]
    return jax.default_device(own[0]) if own else contextlib.nullcontext()


def _checked(devices: Sequence[Any]) -> list[Any]:
    if not (chosen := list(devices)) or not all(isinstance(each, jax.Device) for each in chosen):
        raise ValueError(f"devices must be a non-empty list from jax.devices(), got {devices!r}")
    return chosen


def chain_mesh(devices: Sequence[Any] | None, calls_host: bool = False) -> Mesh | None:
    """A mesh over ``devices``, or over all accelerators like the default; ``None`` for that alone.

    A density that calls the host gets one device a host. Several would call it from several
    threads, and XLA aborts the process when one of them raises, or keeps the others waiting.
    """
    chosen = jax.devices(default_device().platform) if devices is None else _checked(devices)
    on_cpu = chosen[0].platform == "cpu"
    if devices is None and on_cpu and jax.process_count() == 1:
        chosen = [default_device()]  # threads share out its work, whatever the number of cores
    if calls_host:
        hosts = [each.process_index for each in chosen]
        chosen = [chosen[hosts.index(host)] for host in dict.fromkeys(hosts)]
    is_cached = jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache
    if is_cached and jax.process_count() > 1 and on_cpu:
        warnings.warn(
            "JAX can hang when several CPU processes use its persistent compilation cache. Set "
            "JAX_ENABLE_COMPILATION_CACHE=false for this job.",
            stacklevel=2,
        )
    if len(chosen) == 1 and (devices is None or chosen == [default_device()]):
        return None
    return Mesh(chosen, (_AXIS,))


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


def over_data_sets(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """``function(static, arrays)`` as a program for which ``vmap`` on a CPU is a loop.

    Its chains are a batch already. In a loop each data set takes only its own branches and turns.
    """
    once = jax.jit(function, static_argnums=0)  # the loop would trace it again

    @jax.jit(static_argnums=0)
    def mapped(static: Any, arrays: Any) -> Any:
        one = functools.partial(once, static)
        return (sequential_vmap(one) if is_cpu(None) else one)(arrays)

    return mapped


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
