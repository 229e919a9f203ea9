"""Random numbers for the variables that are drawn given a position."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.position import Layout
from stereojax.inference.described import Described
from stereojax.interop.interface import Interface, Values

KEY = "key__"  # the entry of a position, as ``constrain`` gets it, that holds a random key
_AUXILIARY = "auxiliary__"


def with_keys(interface: Interface) -> Interface:
    """Each key comes from its position's bits, so neither chunks nor a restart change a draw.

    A model with nothing left to sample gets a standard normal, which leaves its evidence as it is.
    """
    extra = {} if interface.start else {_AUXILIARY: np.zeros((), jnp.result_type(float))}

    def describe(direct: Collection[str]) -> Described:
        inner: Any = interface.describe(direct)

        def logdensity(position: Values) -> Array:
            normals = (jax.scipy.stats.norm.logpdf(position[leaf]) for leaf in extra)
            return inner.logdensity(position) + sum(normals)

        return inner._replace(
            logdensity=logdensity,
            constrain=lambda position: inner.constrain(position | {KEY: _key_of(position)}),
            prior=None if extra else inner.prior,
        )

    return interface._replace(start=interface.start | extra, describe=describe)


def _key_of(position: Values) -> Array:
    words = jnp.asarray(Layout.of(position).flatten(position)).view(np.uint32)
    odd = np.random.default_rng(0).integers(2**32, size=(2, len(words)), dtype=np.uint32) | 1
    return jax.random.wrap_key_data((odd * words).sum(axis=1, dtype=np.uint32), impl="threefry2x32")
