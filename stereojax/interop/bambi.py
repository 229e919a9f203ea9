"""Sample a Bambi model, and report it as Bambi's own ``fit`` does."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from stereojax.core.extras import require
from stereojax.core.validate import Key
from stereojax.inference.foreign_words import explains_foreign_words
from stereojax.inference.result import Result
from stereojax.interop import pymc
from stereojax.interop.groups import Groups, from_dataset
from stereojax.interop.interface import Interface
from stereojax.storage import checkpoint

__all__ = ["sample"]

_bambi = require("bambi", "bambi")


@explains_foreign_words
def sample(
    key: Key,
    model: Any,
    *,
    omit_offsets: bool = True,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    **options: Any,
) -> Result:
    """Draws of a ``bambi.Model``. Its ``predict`` and ArviZ take ``result.to_arviz()``.

    Args:
        key: an integer seed, or a JAX random key.
        model: a ``bambi.Model``, which is built if it is not yet.
        omit_offsets: leave out the standard normals behind the group effects, as ``fit`` does.
        log_likelihood: whether to compute that of each observation at each draw, for ``az.loo``.
        posterior_predictive: whether to draw new data for each draw, for ArviZ's predictive plots.
        **options: those of `stereojax.interop.pymc.sample`. Starts and bounds are for the model
            that Bambi builds, whose intercept is that at the predictors' means.
    """
    built = _built(model)
    centred, dims = list(_centred_intercepts(model)), built.named_vars_to_dims
    # Its `predict` takes the axes by their places: as the model lists them, but with groups last.
    order = sorted(built.coords, key=lambda dim: dim.endswith("__factor_dim"))
    drawn = {each.name for each in (*built.free_RVs, *built.deterministics)} & dims.keys()
    moved = {n: sorted(dims[n], key=order.index) for n in drawn if set(dims[n]) <= set(order)}
    if checkpoint.stored_fields(options.get("checkpoint")).get("_axis_order"):
        moved = {}  # the draws to come must match the stored

    def change(values: dict[str, Array]) -> dict[str, Array]:
        shown = {n: v for n, v in values.items() if not (omit_offsets and n.endswith("_offset"))}
        for intercept, terms, means in centred:
            shape = -1, *values[intercept].shape
            slopes = jnp.concatenate([values[term].reshape(shape) for term in terms])
            shown[intercept] = values[intercept] - jnp.tensordot(
                means, slopes, 1, precision="highest"
            )
        for name in shown.keys() & moved.keys():
            shown[name] = jnp.transpose(shown[name], list(map(dims[name].index, moved[name])))
        return shown

    def compute(group: str, result: Result, seed: int) -> dict[str, Any]:
        data = result.to_arviz()
        if group == "log_likelihood":
            model.compute_log_likelihood(data)
        else:
            model.predict(data, kind="response", random_seed=seed)
        return from_dataset(group, data[group])

    # These have a value for every row of the data, and `predict` computes them again.
    hidden = frozenset(model.family.likelihood.params)
    options |= {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    report = pymc.Report("bambi", hidden, change, moved, Groups(None, compute))
    return pymc.sample_reporting(key, built, report, **options)


def interface_again(result: Result, model: Any) -> Interface:
    return pymc.interface_again(result, _built(model))


def _built(model: Any) -> Any:
    """Its PyMC model."""
    if not isinstance(model, _bambi.Model):
        raise TypeError(f"model must be a bambi.Model, got {model!r}")
    if not model.built:
        model.build()
    return model.backend.model


def _centred_intercepts(model: Any) -> Iterator[tuple[str, list[str], Any]]:
    """Each intercept's name, with the terms whose columns Bambi centred, and the columns' means."""
    for built in model.backend.distributional_components.values():
        component = built.component
        if model.center_predictors and component.intercept_term and component.common_terms:
            terms = component.intercept_term, *component.common_terms.values()
            intercept, *slopes = (term.alias or term.name for term in terms)
            yield intercept, slopes, built.design_matrix_without_intercept.mean(axis=0)
