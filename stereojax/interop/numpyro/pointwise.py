"""The pointwise log likelihood and the predictive draws of a NumPyro model's observed sites."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.position import listed
from stereojax.core.precision import full_precision
from stereojax.inference.result import Result
from stereojax.interop.groups import Groups, by_switch
from stereojax.interop.numpyro.preparation import Prepared

_BATCH = 64  # draws


def groups(prepared: Prepared, observed: Collection[str], wanted: Any) -> Groups:
    """Each site is predicted given the data before it, as its log likelihood is."""
    if prepared.enumerated:
        raise ValueError(
            f"{min(wanted)} needs draws of {listed(prepared.enumerated)}, which NumPyro sums out"
        )
    latent, traced = list(prepared.leaves.values()), prepared.traced

    def log_likelihood(key: Array, law: Any, value: Array) -> Array:
        return law.log_prob(value)

    def posterior_predictive(key: Array, law: Any, value: Array) -> Array:
        batch = jnp.shape(value)[: jnp.ndim(value) - law.event_dim]
        return law.expand(jnp.broadcast_shapes(batch, law.batch_shape)).sample(key)

    def compute(group: str, result: Result, seed: int) -> dict[str, Any]:
        of_site = log_likelihood if group == "log_likelihood" else posterior_predictive

        def of_draw(pair: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
            keys, again = jax.random.split(pair[0], len(observed)), traced(pair[1])
            pairs = zip(keys, observed, strict=True)
            return {n: of_site(key, again[n]["fn"], again[n]["value"]) for key, n in pairs}

        of_chain = jax.jit(lambda *pair: jax.lax.map(of_draw, pair, batch_size=_BATCH))
        keys = jax.random.split(jax.random.key(seed), result.logdensity.shape)
        with full_precision():
            chains = [
                jax.device_get(of_chain(own, {name: result.draws[name][chain] for name in latent}))
                for chain, own in enumerate(keys)
            ]
        return {group: jax.tree.map(lambda *leaves: np.stack(leaves), *chains)}

    return by_switch(wanted, observed, Groups(latent, compute))
