"""The supports of a PyMC model's discrete unknowns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from stereojax.core.extras import require
from stereojax.interop.discrete.unknowns import Support
from stereojax.interop.pymc.functions import PLAIN, without_a_compiler

_pymc = require("pymc", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")

_FROM_ZERO = "poisson", "negative_binomial", "nbinom", "discrete_weibull", "hypergeometric"


def supports(model: Any, variables: Collection[Any], point: dict[str, Any]) -> dict[str, Support]:
    """Of the discrete ``variables``. A law that is not known here may take every whole number."""

    def at_point(expression: Any) -> Any:
        (graph,) = model.replace_rvs_by_values([expression])
        used = set(_traversal.ancestors([graph])) & set(model.value_vars)
        given = {each: np.asarray(point[each.name], each.dtype) for each in used}
        with without_a_compiler():
            return graph.eval(given, mode=PLAIN), not used

    def fixed(expression: Any, otherwise: float) -> Any:
        value, is_fixed = at_point(expression)
        return value.astype(float) if is_fixed else otherwise

    def of(rv: Any) -> Support:
        op, inputs = rv.owner.op, rv.owner.inputs
        name = getattr(op, "name", None)
        if hasattr(op, "base_rv_op"):  # truncated
            return Support(fixed(inputs[-2], -np.inf), fixed(inputs[-1], np.inf))
        kind = type(op).__name__
        if kind == "PartialObservedRV" or (kind.endswith("MixtureRV") and len(inputs) > 3):
            parts = inputs[:1] if kind == "PartialObservedRV" else inputs[2:]
            lows, highs, _ = zip(*map(of, parts), strict=True)
            return Support(min(map(np.min, lows)), max(map(np.max, highs)))
        match name:
            case "bernoulli":
                return Support(0, 1, False)
            case "categorical":
                return Support(0, at_point(op.dist_params(rv.owner)[0].shape[-1])[0] - 1, False)
            case "discrete_uniform":
                low, high = op.dist_params(rv.owner)
                return Support(fixed(low, -np.inf), fixed(high, np.inf))
            case "binomial" | "beta_binomial":
                return Support(0, fixed(op.dist_params(rv.owner)[0], np.inf))
            case "diracdelta":
                return Support(*(fixed(inputs[-1], end) for end in (-np.inf, np.inf)))
        return Support(1 if name == "geometric" else 0 if name in _FROM_ZERO else -np.inf)

    discrete = [rv for rv in variables if model.rvs_to_values[rv] in model.discrete_value_vars]
    for rv in discrete:
        if getattr(rv.owner.op, "ndim_supp", 0):
            raise ValueError(
                f"{rv.name} is a discrete vector whose entries constrain one another, so it cannot "
                "be sampled. Write it as one variable after another, such as binomials for a "
                "multinomial, or sum it out."
            )
    return {rv.name: of(rv) for rv in discrete}
