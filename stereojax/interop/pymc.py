"""Sample a PyMC model through its JAX log density."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from stereojax._extras import require
from stereojax.adaptation.plan import MIN_CHAINS
from stereojax.inference.result import Result
from stereojax.inference.sample import Described
from stereojax.interop._models import refuse_discrete, sample_model

__all__ = ["sample"]

_pymc = require("pymc", "pymc")
_pymc_jax = require("pymc.sampling.jax", "pymc")
_CircularTransform = require("pymc.logprob.transforms", "pymc").CircularTransform


def sample(key: Array, model: Any = None, *, initvals: Any = None, **options: Any) -> Result:
    """Draws of a model's free and deterministic variables, by name and on their own scales.

    ``result.to_arviz()`` has the model's dims, coords and data, so PyMC's own tools take it.
    PyMC's JAX backend turns on float64.

    Args:
        key: a random key.
        model: a ``pm.Model``; by default that of the enclosing ``with`` block.
        initvals: where the chains start, on the variables' own scales: a dict, or a list with one
            for each chain. By default they are dispersed around the model's initial point.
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

    transforms = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms[rv] for rv in model.free_RVs
    }
    angles = [name for name in names if isinstance(transforms[name], _CircularTransform)]
    labels = {model.rvs_to_values[rv].name: rv.name for rv in model.free_RVs}
    options = {"period": dict.fromkeys(angles, 2 * np.pi) or None} | options
    starts = _starts(model, initvals, options)
    return sample_model(
        key, Described(logdensity, labels, _for_arviz(model)), constrain, options | starts
    )


def _starts(model: Any, initvals: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The argument of `sample` that says where the chains start."""
    names = [variable.name for variable in model.value_vars]
    if initvals is None:
        point = model.initial_point(random_seed=0)
        return {"position": {name: point[name] for name in names}}
    if options.get("initial_positions") is not None:
        raise ValueError("give initvals or initial_positions, not both")
    is_shared = isinstance(initvals, Mapping)
    if not is_shared and not (
        isinstance(initvals, Sequence) and all(isinstance(x, Mapping) for x in initvals)
    ):
        raise TypeError(
            f"initvals must be a dict, or a list with one for each chain; got {initvals!r}"
        )
    count = options.get("num_chains") or (MIN_CHAINS if is_shared else len(initvals))
    if not is_shared and len(initvals) != count:
        raise ValueError(f"initvals has {len(initvals)} starts, but num_chains is {count}")
    known = {*names, *model.free_RVs, *(rv.name for rv in model.free_RVs)}
    for given in [initvals] if is_shared else initvals:
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f"initvals names {unknown[0]!r}, which is not a free variable of the model"
            )
    makers = _pymc.initial_point.make_initial_point_fns_per_chain(
        model=model, overrides=initvals if is_shared else list(initvals), chains=int(count)
    )
    points = [make(seed) for seed, make in enumerate(makers)]
    stacked = {name: np.stack([point[name] for point in points]) for name in names}
    if not all(np.isfinite(leaf).all() for leaf in stacked.values()):
        raise ValueError("initvals must lie strictly inside each variable's support")
    return {"initial_positions": stacked}


def _for_arviz(model: Any) -> dict[str, Any]:
    """The fields of a result that PyMC's own tools read."""

    def arrays(values: dict[str, Any]) -> dict[str, np.ndarray] | None:
        dense = {name: np.asarray(value) for name, value in values.items()}
        return {name: array for name, array in dense.items() if array.dtype != object} or None

    dims = {
        name: [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
        for name, dims in model.named_vars_to_dims.items()
    }
    return {
        "coords": {
            dim: _labels(values) for dim, values in model.coords.items() if values is not None
        },
        "dims": dims,
        "observed_data": arrays(_pymc.backends.arviz.find_observations(model)),
        "constant_data": arrays(_pymc.backends.arviz.find_constants(model)),
    }


def _labels(values: Any) -> np.ndarray:
    """Coordinates in a dtype that can be saved without pickle."""
    import pandas  # PyMC depends on it

    labels = pandas.Index(values, tupleize_cols=False).to_numpy()
    return np.array([str(label) for label in labels]) if labels.dtype == object else labels
