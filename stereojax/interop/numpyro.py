"""Sample a NumPyro model, or a plain density under NumPyro's constraints."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax import _checks
from stereojax._density import LogDensity
from stereojax._position import as_position
from stereojax.adaptation.plan import MIN_CHAINS
from stereojax.inference.result import Result
from stereojax.inference.sample import Described
from stereojax.interop._models import sample_model
from stereojax.interop._numpyro_model import numpyro as _numpyro
from stereojax.interop._numpyro_model import prepare
from stereojax.interop._stereo import Stereo

__all__ = ["Stereo", "sample", "sample_constrained"]


def sample(
    key: Array,
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    init_strategy: Any = None,
    **options: Any,
) -> Result:
    """Constrained, named draws of a model's latent and deterministic sites.

    ``Predictive(model, result.draws, batch_ndims=2)`` takes them as they are.
    ``result.to_arviz()`` has the observed data, and dims from the plates.

    Args:
        key: a random key.
        model: a NumPyro model.
        model_args: its positional arguments, as a tuple.
        model_kwargs: its keyword arguments.
        init_strategy: one of NumPyro's, such as ``init_to_value``, to start each chain. By default
            they are dispersed around a uniform start, or else a feasible one.
        **options: those of `stereojax.sample`.
    """
    if not isinstance(model_args, tuple | list):
        raise TypeError("model_args must be a tuple; write (data,) for one argument")
    key, kwargs = _checks.typed_key(key), dict(model_kwargs or {})
    init_keys, has_starts = key, options.get("initial_positions") is not None
    if init_strategy is not None:
        if has_starts:
            raise ValueError("give init_strategy or initial_positions, not both")
        count = options.get("num_chains")
        init_keys = jax.random.split(
            key, MIN_CHAINS if count is None else _checks.count("num_chains", count)
        )
    prepared = prepare(init_keys, model, model_args, kwargs, init_strategy)
    starts = {"position" if init_strategy is None else "initial_positions": prepared.start}
    described = Described(
        prepared.logdensity(model_args, kwargs), prepared.angles, prepared.for_arviz()
    )
    options = {"period": prepared.period} | options | starts
    return sample_model(key, described, prepared.constrain(*model_args, **kwargs), options)


def sample_constrained(
    key: Array,
    logdensity: LogDensity,
    position: Mapping[str, Any],
    constraints: Mapping[str, Any],
    **options: Any,
) -> Result:
    """Sample a plain density whose parameters are positive, bounded, a simplex, and so on.

    The density, the start and the draws are all on the constrained scale; Jacobians are added.

    Args:
        key: a random key.
        logdensity: a dict of constrained parameters -> scalar.
        position: a dict of starting values, strictly inside their constraints.
        constraints: for some of its names, one of ``numpyro.distributions.constraints``.
        **options: those of `stereojax.sample`.
    """
    if not isinstance(position, Mapping):
        raise TypeError("position must be a dict, so that constraints can name its entries")
    if unknown := constraints.keys() - position.keys():
        raise ValueError(f"constraints names {min(unknown)!r}, which position does not have")
    free = as_position(dict(position))
    maps = {name: _numpyro.distributions.biject_to(kind) for name, kind in constraints.items()}
    for name, bijection in maps.items():
        inside, free[name] = constraints[name](free[name]), bijection.inv(jnp.asarray(free[name]))
        if not (jnp.all(inside) and jnp.all(jnp.isfinite(free[name]))):
            raise ValueError(f"position[{name!r}] must lie strictly inside its constraint")

    def constrain(free: dict[str, Array]) -> dict[str, Array]:
        return free | {name: bijection(free[name]) for name, bijection in maps.items()}

    def with_jacobians(free: dict[str, Array]) -> Array:
        values = constrain(free)
        terms = (f.log_abs_det_jacobian(free[name], values[name]) for name, f in maps.items())
        return logdensity(values) + sum(jnp.sum(term) for term in terms)

    return sample_model(
        key, Described(with_jacobians, {}, {}), constrain, options | {"position": free}
    )
