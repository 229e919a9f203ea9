"""What the bridges to modelling languages share: all that a user passes is on the model's scale."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.core.position import listed
from stereojax.inference.described import Described
from stereojax.inference.result import Result
from stereojax.inference.sample import sample_quietly
from stereojax.inference.trust import warn
from stereojax.interop.limits import read_limits
from stereojax.interop.starts import positions

Values = dict[str, Any]


class Bridge(NamedTuple):
    """A model as its library reads it. A parameter has a name, and a leaf of the position."""

    library: str  # the module whose ``bridge_again`` makes it once more, for a stored result
    leaves: dict[str, str]  # by name
    start: Values  # one position
    describe: Callable[[Collection[str]], Described]  # with these parameters left untransformed
    unconstrain: Callable[[Values], Values]  # all parameters -> a position; NaN outside a support
    has_interval: Callable[[str], bool]  # whether each entry's support is an interval that is fixed
    angles: Collection[str] = ()
    is_model: bool = True  # with priors, and not a plain density
    findings: Callable[[Result], list[str]] = lambda result: []  # that only the library can make
    settings: Mapping[str, Any] = {}  # for ``bridge_again``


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
        places["position"] = positions(bridge, parameters, "position", given)
    if (given := options.get("initial_positions")) is not None:
        places["initial_positions"] = positions(bridge, parameters, "initial_positions", given)
    if limits.direct:
        for argument, place in places.items():
            if place is not None:
                values = (parameters if argument == "position" else jax.vmap(parameters))(place)
                places[argument] = place | {bridge.leaves[n]: values[n] for n in limits.direct}
    made = {"direct": limits.direct, "walls": limits.walls}
    fields: Values = {"_bridge": made | {"library": bridge.library, "settings": bridge.settings}}
    fields |= model.fields
    if options.get("keep") is not None:  # the model's dims need not fit what is kept
        fields |= {"dims": None, "coords": None}
    if limits.cut and bridge.is_model:
        note = f"bounds= cuts the prior of {listed(limits.cut)}, which is not normalised again."
        fields["_unnormalised"] = (*fields.get("_unnormalised", ()), note)
    model = walled(bridge.describe(limits.direct) if limits.direct else model, limits.walls)
    options = options | places | {"bounds": limits.bounds, "period": limits.period}
    result = sample_quietly(model._replace(fields=fields), key=key, **options)
    result = dataclasses.replace(result, warnings=(*bridge.findings(result), *result.warnings))
    warn("These draws", result.warnings)
    return result


def walled(model: Any, walls: Mapping[str, Any]) -> Described:
    """With no density beyond those bounds that no coordinate of the position stands for."""

    def is_inside(position: Values) -> Array:
        values = model.constrain(position)
        flags = [
            jnp.all((a <= values[name]) & (values[name] <= b)) for name, (a, b) in walls.items()
        ]
        return jnp.all(jnp.array(flags))

    def logdensity(position: Values) -> Array:
        return jnp.where(is_inside(position), model.logdensity(position), -jnp.inf)

    def verify(position: Values) -> None:
        if model.verify and is_inside(position):
            model.verify(position)

    if not walls:
        return model
    return model._replace(logdensity=logdensity, verify=model.verify and verify)
