"""Settings of XLA's CPU compiler that suit a sampler's loop. They touch no other program."""

import functools
from typing import Any

import jax
import numpy as np


@functools.cache
def cpu_options(is_double: bool, is_small: bool) -> dict[str, Any]:
    """The options that pay, without those that this version of XLA does not know."""
    # This level compiles a third faster than the default, and the loop runs as fast.
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 2,
        "xla_cpu_prefer_vector_width": 512,
        # The library's reductions take up to four times as long as XLA's own on a batch of chains.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT",
    }
    if is_double:
        # Summing by blocks costs a quarter of a step, for an accuracy that only float32 needs.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    if is_small:
        # Handing a microsecond's work to another thread takes longer than doing it.
        options["xla_cpu_multi_thread_eigen"] = False
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return known(options)


def known(options: dict[str, Any]) -> dict[str, Any]:
    """``options``, less any that the compiler refuses by name."""
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError as error:
        rest = {name: value for name, value in options.items() if name not in str(error)}
        return known(rest) if len(rest) < len(options) else {}
    return options
