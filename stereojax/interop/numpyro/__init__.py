"""Sample a NumPyro model, or a plain density under NumPyro's constraints."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.core import validate
from stereojax.core.position import as_position
from stereojax.core.validate import Key
from stereojax.density.flat import LogDensity
from stereojax.inference.described import Described
from stereojax.inference.foreign_words import explains_foreign_words
from stereojax.inference.result import Result
from stereojax.inference.sample import check_counts, refuse_transformation
from stereojax.interop.interface import Interface
from stereojax.interop.models import sample_model
from stereojax.interop.numpyro.model import of_model
from stereojax.interop.numpyro.preparation import entrywise, is_logit, prepare, unconstrained
from stereojax.interop.numpyro.preparation import numpyro as _numpyro
from stereojax.interop.numpyro.stereo import Stereo

__all__ = ["Stereo", "sample", "sample_constrained"]


@explains_foreign_words
def sample(
    key: Key,
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    init_strategy: Any = None,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    **options: Any,
) -> Result:
    """Constrained, named draws of a model's latent and deterministic sites, discrete ones too.

    ``Predictive(model, result.draws, batch_ndims=2)`` takes them as they are.
    ``result.to_arviz()`` has the observed data, and dims from plates and ``event_dims``.

    Args:
        key: an integer seed, or a JAX random key.
        model: a NumPyro model.
        model_args: its positional arguments, as a tuple.
        model_kwargs: its keyword arguments.
        init_strategy: one of NumPyro's, such as ``init_to_value``, to start each chain. By default
            they are dispersed around a uniform start, or else a feasible one.
        log_likelihood: whether to compute that of each observation at each draw, for ``az.loo``.
        posterior_predictive: whether to draw new data for each draw, for ArviZ's predictive plots.
        **options: those of `stereojax.sample`. ``bounds``, ``period``, ``position`` and
            ``initial_positions`` are by the sites' names and on their own scales.
    """
    check_counts(options)
    options |= {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    init_keys = validate.typed_key(key)
    if init_strategy is not None:
        if options.get("initial_positions") is not None:
            raise ValueError("give init_strategy or initial_positions, not both")
        count = options.get("num_chains")
        init_keys = jax.random.split(
            init_keys, MIN_CHAINS if count is None else validate.count("num_chains", count)
        )
    interface, starts = _of_model(init_keys, init_strategy, model, model_args, model_kwargs)
    return sample_model(key, interface, options, starts)


def interface_again(result: Result, *arguments: Any, is_model: bool) -> Interface:
    if is_model:
        return _of_model(jax.random.key(0), None, *arguments)[0]
    if len(arguments) != 3:
        raise TypeError(
            "for sample_constrained, pass the tuple (logdensity, position, constraints)"
        )
    return _of_density(*arguments)


def _of_model(
    keys: Array, init_strategy: Any, model: Any, model_args: Any = (), model_kwargs: Any = None
) -> tuple[Interface, Any]:
    """With the strategy's stacked starts, if there is one."""
    if not isinstance(model_args, tuple | list):
        raise TypeError("model_args must be a tuple; write (data,) for one argument")
    kwargs = dict(model_kwargs or {})
    refuse_transformation(keys)  # the data need not be a pytree, and are checked once traced
    read = functools.partial(prepare, keys, model, model_args, kwargs, init_strategy)
    return of_model(read, model_args, kwargs, is_stacked=init_strategy is not None)


@explains_foreign_words
def sample_constrained(
    key: Key,
    logdensity: LogDensity,
    position: Mapping[str, Any],
    constraints: Mapping[str, Any],
    **options: Any,
) -> Result:
    """Sample a plain density whose parameters are positive, bounded, a simplex, and so on.

    The density, the starts, any bounds and the draws are all on the constrained scale.
    Jacobians are added.

    Args:
        key: an integer seed, or a JAX random key.
        logdensity: a dict of constrained parameters -> scalar.
        position: a dict of starting values, strictly inside their constraints.
        constraints: for some of its names, one of ``numpyro.distributions.constraints``.
        **options: those of `stereojax.sample`.
    """
    return sample_model(key, _of_density(logdensity, position, constraints), options, None)


def _of_density(logdensity: LogDensity, position: Any, constraints: Mapping[str, Any]) -> Interface:
    if not isinstance(position, Mapping):
        raise TypeError("position must be a dict, so that constraints can name its entries")
    if unknown := constraints.keys() - position.keys():
        raise ValueError(f"constraints names {min(unknown)!r}, which position does not have")

    def unconstrain(values: dict[str, Array]) -> dict[str, Array]:
        return values | {n: unconstrained(kind, values[n]) for n, kind in constraints.items()}

    start = unconstrain(as_position(dict(position)))
    for name in constraints:
        if not jnp.all(jnp.isfinite(start[name])):
            raise ValueError(f"position[{name!r}] must lie strictly inside its constraint")

    def describe(direct: Collection[str]) -> Described:
        kinds = {name: kind for name, kind in constraints.items() if name not in direct}
        maps = {name: _numpyro.distributions.biject_to(kind) for name, kind in kinds.items()}

        def constrain(free: dict[str, Array]) -> dict[str, Array]:
            return free | {name: bijection(free[name]) for name, bijection in maps.items()}

        def with_jacobians(free: dict[str, Array]) -> Array:
            values = constrain(free)
            terms = (f.log_abs_det_jacobian(free[name], values[name]) for name, f in maps.items())
            return logdensity(values) + sum(jnp.sum(term) for term in terms)

        logits = tuple(name for name, kind in kinds.items() if is_logit(kind))
        return Described(with_jacobians, constrain, tuple(start), logits=logits)

    def has_interval(name: str) -> bool:
        return name not in constraints or entrywise(constraints[name]) is not None

    parts = {name: name for name in start}, start, describe, unconstrain, has_interval
    return Interface("numpyro", *parts, is_model=False, settings={"is_model": False})
