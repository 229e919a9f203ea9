"""What every modelling language shares: all that a user passes is on the model's scale."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.core.position import listed
from stereojax.core.validate import Key, typed_key
from stereojax.inference import memory
from stereojax.inference.described import Described
from stereojax.inference.result import COMPUTED_GROUPS, Result
from stereojax.inference.sample import NUM_DRAWS, refuse_transformation, sample
from stereojax.inference.variables import chosen, only
from stereojax.interop.groups import with_groups
from stereojax.interop.interface import Interface, Values
from stereojax.interop.limits import read_limits
from stereojax.interop.starts import positions


def sample_model(key: Key, interface: Interface, options: Values, starts: Values | None) -> Result:
    """`sample` with the model's values stored. ``starts`` are the library's, stacked."""
    options = dict(options)
    given = {name: options.pop(name, None) for name in COMPUTED_GROUPS}
    wanted = {name: value for name, value in given.items() if value not in (None, False)}
    if not wanted:
        return _draws(key, interface, options, starts)
    if interface.groups is None:
        raise ValueError(f"{min(wanted)} needs a model, and a plain density has no observations")
    if options.get("keep") is not None:
        raise ValueError(f"{min(wanted)} needs the model's variables; use var_names for keep")
    groups, model = interface.groups(wanted), interface.describe(())
    like = jax.eval_shape(lambda x: (model.report or dict)(model.constrain(x)), interface.start)  # type: ignore[misc]
    shown = chosen([name for name in like if name not in groups.moved], options.get("var_names"))
    stored = {*shown, *(like if groups.needs is None else groups.needs)}
    options["var_names"] = None if stored >= like.keys() else sorted(stored)
    observed = [model.fields.get("observed_data")] * len(wanted)
    counts = int(options.get("num_chains") or MIN_CHAINS), int(options.get("num_draws", NUM_DRAWS))
    memory.check_fits(([like[name] for name in stored & like.keys()], observed), *counts)
    result = with_groups(_draws(key, interface, options, starts), groups, wanted, seed_of(key))
    return dataclasses.replace(result, draws=only(sorted(shown), result.draws))


def seed_of(key: Key) -> int:
    """For a library that has its own generator."""
    return zlib.crc32(np.asarray(jax.random.key_data(typed_key(key))).tobytes())


def _draws(key: Key, interface: Interface, options: Values, starts: Values | None) -> Result:
    refuse_transformation((key, interface.start))
    model: Any = interface.describe(())

    @jax.jit
    def parameters(position: Values) -> Values:
        values = model.constrain(position)
        return jax.tree.map(lambda x: 1.0 * x, {name: values[name] for name in interface.leaves})

    limits = read_limits(interface, parameters, options.get("bounds"), options.get("period"))
    places = {
        "position": None if starts is not None else interface.start,
        "initial_positions": starts,
    }
    if (given := options.get("position")) is not None:
        places["position"] = positions(interface, parameters, "position", given)
    if (given := options.get("initial_positions")) is not None:
        places["initial_positions"] = positions(interface, parameters, "initial_positions", given)
    if limits.direct:
        for argument, place in places.items():
            if place is not None:
                values = (parameters if argument == "position" else jax.vmap(parameters))(place)
                places[argument] = place | {interface.leaves[n]: values[n] for n in limits.direct}
    made = {"direct": limits.direct, "walls": limits.walls}
    fields: Values = {
        "_interface": made | {"library": interface.library, "settings": interface.settings}
    }
    fields |= model.fields
    if options.get("keep") is not None:  # the model's dims need not fit what is kept
        fields |= {"dims": None, "coords": None}
    if limits.cut and interface.is_model:
        note = f"bounds= cuts the prior of {listed(limits.cut)}, which is not normalised again."
        fields["_unnormalised"] = (*fields.get("_unnormalised", ()), note)
    model = walled(interface.describe(limits.direct) if limits.direct else model, limits.walls)
    options = options | places | {"bounds": limits.bounds, "period": limits.period}
    return sample(key, model._replace(fields=fields), **options)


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
