"""Linear systems that give NaN where they are singular, as JAX's do. NumPy's would raise."""

from collections.abc import Callable

import numpy as np
from jax import Array

from stereojax.core.staging import namespace


def solve(matrices: Array, targets: Array) -> Array:
    """For matrices (..., n, n) and targets (..., n, k)."""
    xp = namespace(matrices, targets)
    return _where_regular(lambda regular: xp.linalg.solve(regular, targets), matrices)


def inverse(matrices: Array) -> Array:
    return _where_regular(namespace(matrices).linalg.inv, matrices)


def _where_regular(function: Callable[[Array], Array], matrices: Array) -> Array:
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        xp = namespace(matrices)
        is_regular = xp.isfinite(xp.linalg.slogdet(matrices)[1])[..., None, None]
        eye = xp.eye(matrices.shape[-1], dtype=matrices.dtype)
        return xp.where(is_regular, function(xp.where(is_regular, matrices, eye)), np.nan)
