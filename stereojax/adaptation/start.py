"""Find a finite start for each chain."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax._pytree import select
from stereojax._staging import namespace, while_loop

Evaluate = Callable[[Array], tuple[Array, Array]]
"""Points (chain, d) -> their log densities and scores."""

# How far from the given position to look: ever nearer, at the position itself, then all around.
_RADII = (2, 2, 1, 0.5, 0.1, 1e-2, 1e-3, 1e-5, 1e-8, 0) + (1, 2, 2, 10, 100) * 40


def disperse(key: Array, evaluate: Evaluate, centres: Array) -> tuple[Array, Array, Any]:
    """Points near ``centres``, their log densities (-inf where none is finite), and the tries."""
    xp, dtype = namespace(centres), centres.dtype

    def offsets(tries: Any) -> Any:
        if xp is np:  # compiling JAX's generator for this would take a second
            seed = [*np.asarray(jax.random.key_data(key)), tries]
            return np.random.default_rng(seed).uniform(-1, 1, centres.shape).astype(dtype)
        return jax.random.uniform(jax.random.fold_in(key, ~tries), centres.shape, dtype, -1, 1)

    def attempt(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x, logdensity, tries = carry
        trial = centres + xp.asarray(_RADII, dtype)[tries] * offsets(tries)
        return *select(
            logdensity > -np.inf, (x, logdensity), (trial, evaluate(trial)[0])
        ), tries + 1

    def searching(carry: tuple[Array, Array, Any]) -> Any:
        return xp.any(carry[1] == -np.inf) & (carry[2] < len(_RADII))

    return while_loop(searching, attempt, (centres, xp.full_like(centres[:, 0], -np.inf), 0))
