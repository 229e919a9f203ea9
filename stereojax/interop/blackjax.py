"""Use any stereojax kernel where BlackJAX expects a sampling algorithm."""

from typing import Any

import jax
from jax import Array

from stereojax.core.extras import require
from stereojax.core.position import Position
from stereojax.kernels.base import Kernel, State
from stereojax.kernels.thinning import BouncyKernel

__all__ = ["as_sampling_algorithm"]

_base = require("blackjax.base", "blackjax")


def as_sampling_algorithm(kernel: Kernel) -> Any:
    """A ``blackjax.base.SamplingAlgorithm``: ``init(position, rng_key)``, ``step(key, state)``.

    Only the bouncy kernels need a key in ``init``, for their first velocity.

    >>> algorithm = sj.interop.blackjax.as_sampling_algorithm(sj.sss(lambda x: -x @ x / 2))
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(jnp.zeros(3)))
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a stereojax kernel such as sj.sps(...), got {kernel!r}")

    def init(position: Position, rng_key: Array | None = None) -> State:
        if rng_key is None and isinstance(kernel, BouncyKernel):
            raise ValueError("rng_key is needed, to draw a bouncy kernel's first velocity")
        return kernel.init(jax.random.key(0) if rng_key is None else rng_key, position)

    return _base.SamplingAlgorithm(init, kernel.step)
