"""The accept step of every Metropolis kernel."""

import numpy as np
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import namespace
from stereojax.kernels.base import Info, State


def accept(
    uniform: Array, state: State, proposal: State, log_ratio: Array | None = None
) -> tuple[State, Info]:
    """Move to ``proposal`` or stay. The ratio defaults to that of a symmetric proposal."""
    if log_ratio is None:
        log_ratio = proposal.point_logdensity - state.point_logdensity
    xp, possible = namespace(uniform, proposal), proposal.point_logdensity > -np.inf
    probability = xp.where(possible & ~xp.isnan(log_ratio), xp.exp(xp.minimum(log_ratio, 0)), 0)
    accepted, num_nonfinite = uniform < probability, xp.asarray(~possible, np.int32)
    info = Info(xp.ones_like(num_nonfinite), num_nonfinite, probability, accepted)
    return select(accepted, proposal, state), info
