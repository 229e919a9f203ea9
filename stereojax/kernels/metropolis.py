"""The accept step of every Metropolis kernel."""

import jax.numpy as jnp
from jax import Array

from stereojax.core.pytree import select
from stereojax.kernels.base import Info, State, as_count


def accept(
    uniform: Array, state: State, proposal: State, log_ratio: Array | None = None
) -> tuple[State, Info]:
    """Move to ``proposal`` or stay. The ratio defaults to that of a symmetric proposal."""
    if log_ratio is None:
        log_ratio = proposal.point_logdensity - state.point_logdensity
    possible = proposal.point_logdensity > -jnp.inf
    probability = jnp.where(possible & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = uniform < probability
    info = Info(as_count(1), as_count(~possible), probability, accepted)
    return select(accepted, proposal, state), info
