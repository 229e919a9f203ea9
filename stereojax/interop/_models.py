"""What the bridges to modelling languages share: all that a user passes is on the model's scale."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax._position import as_position, listed
from stereojax.inference.described import Described
from stereojax.inference.result import Result
from stereojax.inference.sample import sample_quietly
from stereojax.inference.trust import warn
from stereojax.interop._limits import Limits, read_limits

Values = dict[str, Any]


class Bridge(NamedTuple):
    """A model as its library reads it. A parameter has a name, and a leaf of the position."""

    leaves: dict[str, str]  # by name
    start: Values  # one position
    describe: Callable[[Collection[str]], Described]  # with these parameters left untransformed
    unconstrain: Callable[[Values], Values]  # all parameters -> a position; NaN outside a support
    has_interval: Callable[[str], bool]  # whether each entry's support is an interval that is fixed
    angles: Collection[str] = ()
    is_model: bool = True  # with priors, and not a plain density
    findings: Callable[[Result], list[str]] = lambda result: []  # that only the library can make


def refuse_discrete(names: Sequence[str], remedy: str) -> None:
    if names:
        raise ValueError(
            f"model has discrete latent variables ({', '.join(names)}), and stereojax samples "
            f"continuous ones only. Sum them out: {remedy}"
        )


def sample_model(key: Array, bridge: Bridge, options: Values, starts: Values | None) -> Result:
    """`sample` with the model's values stored. ``starts`` are the library's, stacked."""
    model: Any = bridge.describe(())

    @jax.jit
    def parameters(position: Values) -> Values:
        values = model.constrain(position)
        return {name: values[name] for name in bridge.leaves}

    limits = read_limits(bridge, parameters, options.get("bounds"), options.get("period"))
    places = {"position": None if starts is not None else bridge.start, "initial_positions": starts}
    if (given := options.get("position")) is not None:
        places["position"] = _positions(bridge, parameters, "position", given)
    if (given := options.get("initial_positions")) is not None:
        places["initial_positions"] = _positions(bridge, parameters, "initial_positions", given)
    if limits.direct:
        for argument, place in places.items():
            if place is not None:
                values = (parameters if argument == "position" else jax.vmap(parameters))(place)
                places[argument] = place | {bridge.leaves[n]: values[n] for n in limits.direct}
    fields = dict(model.fields)
    if options.get("keep") is not None:  # the model's dims need not fit what is kept
        fields |= {"dims": None, "coords": None}
    if limits.cut and bridge.is_model:
        note = f"bounds= cuts the prior of {listed(limits.cut)}, which is not normalised again."
        fields["_unnormalised"] = (*fields.get("_unnormalised", ()), note)
    model = _walled(bridge.describe(limits.direct) if limits.direct else model, limits)
    options = options | places | {"bounds": limits.bounds, "period": limits.period}
    result = sample_quietly(model._replace(fields=fields), key=key, **options)
    result = dataclasses.replace(result, warnings=(*bridge.findings(result), *result.warnings))
    warn("These draws", result.warnings)
    return result


def _walled(model: Any, limits: Limits) -> Described:
    """With no density beyond those bounds that no coordinate of the position stands for."""

    def logdensity(position: Values) -> Array:
        values = model.constrain(position)
        inside = [
            jnp.all((low <= values[name]) & (values[name] <= high))
            for name, (low, high) in limits.walls.items()
        ]
        return jnp.where(jnp.all(jnp.array(inside)), model.logdensity(position), -jnp.inf)

    return model._replace(logdensity=logdensity) if limits.walls else model


def _positions(bridge: Bridge, parameters: Any, argument: str, given: Any) -> Values:
    """Positions for values on the model's scale. What is not given is at the model's start."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict with the model's names, got {given!r}")
    reported = jax.eval_shape(bridge.describe(()).constrain, bridge.start)  # type: ignore[arg-type]
    if unknown := [name for name in given if name not in reported and name not in bridge.start]:
        raise ValueError(f"{argument} names {unknown[0]!r}, which the model does not have")
    # A leaf with a name of its own, such as PyMC's tau_log__, says on which scale it is.
    like = bridge.start | {name: reported[name] for name in bridge.leaves}
    given = as_position({name: given[name] for name in given if name in like}, argument)
    is_stacked = argument == "initial_positions"
    leading = jax.tree.leaves(given)[0].shape[:1] if is_stacked else ()
    for name, tree in given.items():
        wanted = jax.tree.map(lambda x: (*leading, *np.shape(x)), like[name])
        if jax.tree.map(np.shape, tree) != wanted or len(leading) < is_stacked:
            raise ValueError(
                f"{argument}[{name!r}] must have the shape {jax.tree.map(np.shape, like[name])}"
                f"{', after an axis of length num_chains' * is_stacked}; got "
                f"{jax.tree.map(np.shape, tree)}"
            )

    def one(given: Values) -> Values:
        free = {leaf: value for leaf, value in given.items() if leaf not in bridge.leaves}
        named = {name: value for name, value in given.items() if name in bridge.leaves}
        position = bridge.start | free
        mapped = bridge.unconstrain(parameters(position) | named)
        return position | {bridge.leaves[name]: mapped[bridge.leaves[name]] for name in named}

    positions = jax.device_get(jax.jit(jax.vmap(one) if is_stacked else one)(given))
    for name in given.keys() & bridge.leaves.keys():
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(positions[bridge.leaves[name]])):
            raise ValueError(f"{argument}[{name!r}] must lie strictly inside its support")
    return positions
