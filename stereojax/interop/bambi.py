"""Sample a Bambi model, and report it as Bambi's own ``fit`` does."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from stereojax._extras import require
from stereojax.inference.result import Result
from stereojax.interop.pymc import sample_reporting

__all__ = ["sample"]

_bambi = require("bambi", "bambi")


def sample(key: Array, model: Any, *, omit_offsets: bool = True, **options: Any) -> Result:
    """Draws of a ``bambi.Model``. Its ``predict`` and ArviZ take ``result.to_arviz()``.

    Args:
        key: a random key.
        model: a ``bambi.Model``, which is built if it is not yet.
        omit_offsets: leave out the standard normals behind the group effects, as ``fit`` does.
        **options: those of `stereojax.interop.pymc.sample`. Starts and bounds are for the model
            that Bambi builds, whose intercept is that at the predictors' means.
    """
    if not isinstance(model, _bambi.Model):
        raise TypeError(f"model must be a bambi.Model, got {model!r}")
    if not model.built:
        model.build()
    centred = list(_centred_intercepts(model))

    def report(values: dict[str, Array]) -> dict[str, Array]:
        shown = {n: v for n, v in values.items() if not (omit_offsets and n.endswith("_offset"))}
        for intercept, terms, means in centred:
            shape = -1, *values[intercept].shape
            slopes = jnp.concatenate([values[term].reshape(shape) for term in terms])
            shown[intercept] = values[intercept] - jnp.tensordot(
                means, slopes, 1, precision="highest"
            )
        return shown

    # These have a value for every row of the data, and `predict` computes them again.
    hidden = frozenset(model.family.likelihood.params)
    return sample_reporting(key, model.backend.model, hidden, report, **options)


def _centred_intercepts(model: Any) -> Iterator[tuple[str, list[str], Any]]:
    """Each intercept's name, with the terms whose columns Bambi centred, and the columns' means."""
    for built in model.backend.distributional_components.values():
        component = built.component
        if model.center_predictors and component.intercept_term and component.common_terms:
            terms = component.intercept_term, *component.common_terms.values()
            intercept, *slopes = (term.alias or term.name for term in terms)
            yield intercept, slopes, built.design_matrix_without_intercept.mean(axis=0)
