"""Sample a PyMC model through its JAX log density."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from stereojax._extras import require
from stereojax.inference.result import Result
from stereojax.inference.sample import sample as _sample
from stereojax.interop._models import refuse_discrete, then_keep

__all__ = ["sample"]

_pymc = require("pymc", "pymc")
_pymc_jax = require("pymc.sampling.jax", "pymc")


def sample(key: Array, model: Any = None, **options: Any) -> Result:
    """Draws of a model's free and deterministic variables, by name and on their own scales.

    ``result.to_arviz()`` has the model's dims and coords. PyMC's JAX backend turns on float64.

    Args:
        key: a random key.
        model: a ``pm.Model``; by default that of the enclosing ``with`` block.
        **options: those of `stereojax.sample`.
    """
    model = _pymc.modelcontext(model)
    refuse_discrete(
        [variable.name for variable in model.discrete_value_vars],
        "with pm.Mixture, or with pymc_extras.marginalize.",
    )
    names = [variable.name for variable in model.value_vars]
    if not names:
        raise ValueError("model has no free variable to sample")
    reported = list(_pymc.util.get_default_varnames(model.unobserved_value_vars, False))
    logp = _pymc_jax.get_jaxified_logp(model)
    transform = _pymc_jax.get_jaxified_graph(inputs=model.value_vars, outputs=reported)

    def logdensity(position: dict[str, Array]) -> Array:
        return logp([position[name] for name in names])

    def constrain(position: dict[str, Array]) -> dict[str, Array]:
        values = transform(*(position[name] for name in names))
        return {variable.name: value for variable, value in zip(reported, values, strict=True)}

    start = model.initial_point(random_seed=0)
    position = {name: start[name] for name in names}
    result = _sample(key, logdensity, position, **then_keep(constrain, options))
    if options.get("keep") is not None:
        return result  # the model's dims need not fit what the user kept
    coords = {dim: _labels(values) for dim, values in model.coords.items() if values is not None}
    dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
    return dataclasses.replace(result, coords=coords, dims=dims)


def _labels(values: Any) -> np.ndarray:
    """Coordinates in a dtype that can be saved without pickle."""
    import pandas  # PyMC depends on it

    labels = pandas.Index(values, tupleize_cols=False).to_numpy()
    return np.array([str(label) for label in labels]) if labels.dtype == object else labels
