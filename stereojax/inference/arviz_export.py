"""Hand a trace to ArviZ, before or after its version 1.0."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from stereojax._version import __version__
from stereojax.core.extras import require
from stereojax.core.position import distinct, leaf_names
from stereojax.kernels.chains import Trace

_CONVENTIONAL = {
    "num_evaluations": "n_steps",
    "is_divergent": "diverging",
    "is_accepted": "accepted",
}


def _plain(name: Any) -> Any:
    """NetCDF and xarray take a slash for a path."""
    return name.replace("/", ".") if isinstance(name, str) else name


def _variables(draws: Any, dims: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The leaves and their dims, under names that xarray and NetCDF accept."""
    given, leaves = leaf_names(draws), jax.tree.leaves(draws)
    plain = [_plain(name) for name in given]
    # xarray would take a variable that is named as an axis for that axis's labels.
    axes = {"chain", "draw", *(axis for name in given for axis in dims.get(name, ()))}
    for name, leaf in zip(plain, leaves, strict=True):
        axes |= {f"{name}_dim_{axis}" for axis in range(leaf.ndim - 2)}
    renamed = dict(zip(given, distinct(plain, axes), strict=True))
    # Nor do they know JAX's own dtypes, such as bfloat16.
    leaves = [leaf.astype(np.float32) if leaf.dtype.isbuiltin == 2 else leaf for leaf in leaves]
    posterior = dict(zip(renamed.values(), leaves, strict=True))
    return posterior, {renamed.get(name, name): axes for name, axes in dims.items()}


def _stats(trace: Trace) -> dict[str, Any]:
    """With all that ArviZ's plots look for, whatever the kernel."""
    stats = {"lp": trace.logdensity, "energy": -trace.logdensity}
    stats["diverging"] = np.zeros(trace.logdensity.shape, bool)
    stats["acceptance_rate"] = np.ones_like(trace.logdensity)  # a slice or a particle always moves
    stats |= {_CONVENTIONAL.get(k, k): v for k, v in vars(trace.info).items() if v is not None}
    return stats if trace.mode is None else stats | {"mode": trace.mode}


def to_arviz(trace: Trace, attrs: Any, coords: Any, dims: Any, data: dict[str, Any]) -> Any:
    arviz = require("arviz", "arviz")
    given = {
        name: [_plain(axis) for axis in ([axes] if isinstance(axes, str) else axes)]
        for name, axes in dims.items()
    }
    coords = {_plain(axis): labels for axis, labels in coords.items()}
    posterior, dims = _variables(trace.draws, given)
    groups = {"posterior": posterior, "sample_stats": _stats(trace)}
    for group, values in data.items():
        if values:
            names = distinct([_plain(name) for name in values])
            groups[group] = dict(zip(names, jax.device_get(list(values.values())), strict=True))
            pairs = zip(names, values, strict=True)
            dims = {new: given[old] for new, old in pairs if old in given} | dims
    if arviz.__version__.startswith("0."):
        tree = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        tree = arviz.from_dict(groups, coords=coords, dims=dims)
    tree.posterior.attrs.update(
        inference_library="stereojax", inference_library_version=__version__, **attrs
    )
    return tree


def in_order(tree: Any, order: Sequence[str]) -> Any:
    """With these axes of the posterior last, in this order."""
    for name, values in list(tree.posterior.data_vars.items()) if order else ():
        tree.posterior[name] = values.transpose(..., *order, missing_dims="ignore")
    return tree
