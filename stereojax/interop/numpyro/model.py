"""A NumPyro model as an `Interface`."""

import contextlib
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.position import listed
from stereojax.core.staging import is_traced
from stereojax.core.warn import warn_caller
from stereojax.inference.described import Described
from stereojax.inference.sample import refuse_transformation
from stereojax.interop.discrete import made_continuous
from stereojax.interop.discrete.keys import KEY, with_keys
from stereojax.interop.interface import Interface, Values
from stereojax.interop.numpyro import discrete, pointwise
from stereojax.interop.numpyro.preparation import Prepared, entrywise, unconstrained

_IF_COUPLED = (
    "If a factor adds up independent terms, give it the terms and not their sum. For a Markov "
    "chain, mark the site with infer={'enumerate': 'parallel'}, inside scan or markov."
)


def of_model(
    read: Callable[[bool], Prepared], args: Any, kwargs: Any, is_stacked: bool
) -> tuple[Interface, Values | None]:
    """With the stacked starts, if there are such. ``read`` takes whether NumPyro enumerates.

    It does only what cannot be summed here, since it cannot draw such sites again.
    """
    prepared = read(False)
    if not (marked := {name for name, site in prepared.sites.items() if discrete.is_marked(site)}):
        return _interface(prepared, args, kwargs, is_stacked)
    with contextlib.suppress(ValueError):
        interface, starts = _interface(prepared, args, kwargs, is_stacked)
        if not marked & interface.leaves.keys():  # none needed a stand-in
            return interface, starts
    return _interface(read(True), args, kwargs, is_stacked)


def _interface(
    prepared: Prepared, args: Any, kwargs: Any, is_stacked: bool
) -> tuple[Interface, Values | None]:
    refuse_transformation([site.get("value") for site in prepared.sites.values()])
    leaves, fields, traced = prepared.leaves, prepared.fields(), prepared.traced
    first = {name: np.asarray(x, jnp.result_type(float)) for name, x in prepared.discrete.items()}
    start, starts = prepared.start | first, None
    if is_stacked and prepared.start:
        count = len(jax.tree.leaves(prepared.start)[0])
        starts = prepared.start | {name: np.stack([x] * count) for name, x in first.items()}
        start = jax.tree.map(lambda leaf: leaf[0], starts)
    left_out = _left_out(prepared)

    def describe(direct: Collection[str]) -> Described:
        described: Any = prepared.describe(args, kwargs, direct)

        def constrain(position: Values) -> Values:
            values = described.constrain(position)
            if prepared.childless:
                sites = traced({site: values[site] for site in leaves.values()}, position[KEY])
                values = {name: sites[name]["value"] for name in (*values, *prepared.childless)}
            return {name: value for name, value in values.items() if name not in left_out}

        return described._replace(constrain=constrain, fields=fields)

    def supports(values: Values) -> Values:
        data = {site: values[name] for name, site in leaves.items()}
        sites = traced(data | {name: data[name].astype(int) for name in first})
        return {n: sites[site]["fn"].support for n, site in leaves.items() if n not in first}

    def unconstrain(values: Values) -> Values:
        free = {leaves[n]: unconstrained(kind, values[n]) for n, kind in supports(values).items()}
        return free | {name: values[name] for name in first}

    @functools.cache
    def intervals() -> set[str]:
        found: set[str] = set()

        def look(position: Values) -> None:
            # Under vmap only what depends on a site is traced.
            values = prepared.describe(args, kwargs).constrain(position)  # type: ignore[misc]
            for name, kind in supports(values).items():
                if entrywise(kind) is not None and not is_traced(kind):
                    found.add(name)

        jax.vmap(look)(jax.tree.map(lambda leaf: leaf[None], start))
        return found

    parts = leaves, start, describe, unconstrain, lambda name: name in intervals()
    groups = functools.partial(pointwise.groups, prepared, fields["observed_data"] or ())
    joint = Interface("numpyro", *parts, prepared.angles.values(), True, {"is_model": True}, groups)
    known = discrete.supports(prepared.sites, first, traced)
    interface, starts = made_continuous(joint, known, starts, _IF_COUPLED)
    return with_keys(interface) if first or prepared.childless else interface, starts


def _left_out(prepared: Prepared) -> set[str]:
    """The sites that NumPyro enumerates, and all that is computed or drawn from them."""
    if not prepared.enumerated:
        return set()
    sites = prepared.sites
    latent = {name: site["value"] for name, site in sites.items() if discrete.is_latent(site)}
    children = discrete.dependents(prepared.traced, latent)
    found = set(prepared.enumerated)
    for name in (name for name in latent if name in found):  # parents come first
        found |= {n for n in children[name] if n in prepared.childless or n not in latent}
    found = {name for name in found if not sites[name].get("is_observed")}
    warn_caller(
        f"The draws will lack {listed(sorted(found))}. NumPyro sums out sites that depend on one "
        "another, as in a Markov chain, but cannot draw them again. The other draws are exact."
    )
    return found
