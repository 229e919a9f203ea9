"""How far float32's rounding can shift a log density as a whole.

Large terms that cancel, as in the likelihood of large counts, leave an error that no spread among
the draws shows. So the density is run again, with the last digit of such terms changed at random.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.staging import varying
from stereojax.density.flat import FlatDensity
from stereojax.density.identity import Identified, compiled_call
from stereojax.density.tracing import each_operation
from stereojax.density.workload import workload

# Additions are left exact, since they may be of whole numbers that are then compared.
_INEXACT = "lgamma", "log", "log1p", "mul", "reduce_sum", "custom_jvp_call", "scan"
_POSITIONS, _PATTERNS = 8, 8
_EXACT_INTEGERS = 2**22


def rounding_error(density: FlatDensity, x: Any) -> Any:
    """In nats, near the points (n, d). It is 0 in float64, and for code outside JAX."""
    function, point = density.logdensity, jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
    if (
        x.dtype != np.float32
        or not isinstance(function, Identified)
        or workload(density, point).calls_host
    ):
        return 0.0
    (setup, data), body = function.origin.setup, function.program.jaxpr
    positions = density.layout.unflatten(x[:_POSITIONS])

    def value(pattern: Any, position: Any) -> Any:
        rounded = functools.partial(_rounded, pattern)
        constants = each_operation(setup, data, rounded)
        return each_operation(body, [*constants, *jax.tree.leaves(position)], rounded)[0]

    def error(positions: Any) -> Any:
        def at(pattern: Any) -> Any:
            return jax.vmap(value, (None, 0))(pattern, positions)

        values = jax.lax.map(at, varying(jnp.arange(_PATTERNS + 1, dtype=np.uint32)))
        shifts = jnp.nan_to_num(values[1:] - values[0], posinf=0, neginf=0).mean(axis=1)
        return jnp.sqrt(jnp.mean(shifts**2))

    return compiled_call(error, positions)


def _rounded(pattern: Any, name: str, x: Any) -> Any:
    """Equal numbers get equal errors, as they do in rounding. Pattern 0 changes nothing."""
    if name not in _INEXACT or x.dtype != np.float32:
        return x
    bits = jax.lax.bitcast_convert_type(x, np.uint32) ^ (pattern * np.uint32(0x9E3779B9))
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    is_up = ((bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)) >> 31 > 0
    is_exact = (pattern == 0) | ((x == jnp.round(x)) & (abs(x) < _EXACT_INTEGERS))
    return jnp.where(is_exact, x, jnp.nextafter(x, jnp.where(is_up, 2 * x, 0 * x)))
