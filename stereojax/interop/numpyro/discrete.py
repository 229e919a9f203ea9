"""A NumPyro model's discrete sites: their supports, their children, and the density's terms."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.extras import require
from stereojax.core.staging import is_traced
from stereojax.interop.discrete.unknowns import Support

numpyro = require("numpyro", "numpyro")

Sites = dict[str, Any]

_PARTS = "fn", "value", "scale"  # of a site


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_marked(site: dict[str, Any]) -> bool:
    return is_latent(site) and site["infer"].get("enumerate") == "parallel"


class Given(numpyro.primitives.Messenger):  # type: ignore[name-defined]
    """For a model whose discrete sites are conditioned on. The ``childless`` ones do not count."""

    def __init__(self, childless: Collection[str]) -> None:
        super().__init__()
        self.childless = childless

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] != "sample" or message["value"] is None:
            return
        if message["name"] in self.childless:
            message["fn"] = message["fn"].mask(False)
        elif is_traced(message["fn"].support):  # NumPyro would compare NumPy data with it in NumPy
            message["value"] = jnp.asarray(message["value"])


def dependents(traced: Callable[[Sites], Sites], values: dict[str, Any]) -> dict[str, set[str]]:
    """For each of these latent sites, the others whose law or value changes with it."""

    def parts(**values: Any) -> dict[str, Any]:
        return {
            name: [x for x in jax.tree.leaves([s.get(k) for k in _PARTS]) if is_traced(x)]
            for name, s in traced(values).items()
        }

    sources = require("numpyro.ops.provenance", "numpyro").eval_provenance(parts, **values)
    return {
        name: {other for other, sets in sources.items() if any(name in s for s in sets)} - {name}
        for name in values
    }


def _ends(name: str, law: Any) -> tuple[Any, Any]:
    kind = law.support
    kind = getattr(kind, "base_constraint", kind)
    if kind.event_dim:
        raise ValueError(
            f"{name} is a discrete vector whose entries constrain one another, so it cannot be "
            "sampled. Write it as one site after another, such as binomials for a multinomial."
        )
    if type(kind) is type(numpyro.distributions.constraints.boolean):
        return 0, 1
    return getattr(kind, "lower_bound", -np.inf), getattr(kind, "upper_bound", np.inf)


def _base(law: Any) -> Any:
    return _base(law.base_dist) if hasattr(law, "base_dist") else law


def supports(
    sites: Sites, names: Collection[str], traced: Callable[[dict[str, Any]], Sites]
) -> dict[str, Support]:
    """``traced`` gives the sites at other latent values."""
    ends: dict[str, Any] = {name: _ends(name, sites[name]["fn"]) for name in names}

    def look(values: dict[str, Array]) -> None:
        again = traced(values)
        for name in names:  # under vmap only what depends on a site is traced
            pairs = zip(_ends(name, again[name]["fn"]), (-np.inf, np.inf), strict=True)
            ends[name] = tuple(far if is_traced(end) else end for end, far in pairs)

    if not all(isinstance(end, int | float) for pair in ends.values() for end in pair):
        jax.vmap(look)({n: jnp.asarray(s["value"])[None] for n, s in sites.items() if is_latent(s)})
    found = {}
    for name, (low, high) in ends.items():
        law, value = sites[name]["fn"], sites[name]["value"]
        # For ``obs_mask`` NumPyro makes a site of the data's shape, whose other entries are idle.
        if name.endswith("_unobserved") and isinstance(
            law, numpyro.distributions.MaskedDistribution
        ):
            is_used = np.asarray(law._mask)
            is_used = is_used.reshape(is_used.shape + (1,) * law.event_dim)
            low, high = np.where(is_used, low, value), np.where(is_used, high, value)
        found[name] = Support(low, high, "Categorical" not in type(_base(law)).__name__)
    return found


def terms(sites: Sites, names: Collection[str]) -> list[Array]:
    """The log density, entry by entry. ``names`` are the discrete sites."""
    found, laws = [], numpyro.distributions
    for name, site in sites.items():
        if site["type"] != "sample":
            continue
        law, value = site["fn"], site["value"]
        while isinstance(law, laws.Independent):
            law = law.base_dist
        term = law.log_prob(value)
        if name in names and not isinstance(law, laws.MaskedDistribution):
            term = jnp.where(law.support(value), term, -jnp.inf)  # which another site may move
        if (scale := site["scale"]) is not None:
            extra = (1,) * (site["fn"].event_dim - law.event_dim)
            term = term * jnp.reshape(scale, (*jnp.shape(scale), *extra))
        found.append(term)
    return found
