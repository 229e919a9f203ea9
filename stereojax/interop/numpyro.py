"""Sample a NumPyro model, or a plain density under NumPyro's constraints."""

import collections
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax import _checks
from stereojax._density import LogDensity
from stereojax._extras import require
from stereojax._position import as_position
from stereojax.adaptation.problem import make_problem
from stereojax.adaptation.warmup import conclude, run_stages
from stereojax.inference.result import Result
from stereojax.inference.sample import sample as _sample
from stereojax.interop._models import refuse_discrete, then_keep

__all__ = ["Stereo", "sample", "sample_constrained"]

_numpyro = require("numpyro", "numpyro")


def _prepare(key: Array, model: Any, args: Any, kwargs: Any) -> tuple[Any, Any, Any]:
    """A valid unconstrained start, and the potential and the constraining map for given data."""
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, got {model!r}")
    feasible = _numpyro.handlers.substitute(
        _numpyro.handlers.seed(model, key), substitute_fn=_numpyro.infer.init_to_feasible
    )
    sites = _numpyro.handlers.trace(feasible).get_trace(*args, **kwargs)
    latent = {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
    if not latent:
        raise ValueError("model has no latent variable to sample")
    refuse_discrete(
        [
            name
            for name, site in latent.items()
            if site["fn"].support.is_discrete and site["infer"].get("enumerate") != "parallel"
        ],
        "with dist.MixtureSameFamily, or with infer={'enumerate': 'parallel'} and funsor.",
    )
    start, potential, constrain, _ = _numpyro.infer.util.initialize_model(
        key, model, dynamic_args=True, model_args=args, model_kwargs=kwargs, validate_grad=False
    )
    return start.z, potential, constrain


def _negated(potential: Callable[[Any], Array]) -> LogDensity:
    return jax.tree_util.Partial(lambda position: -potential(position))


def sample(
    key: Array,
    model: Callable[..., Any],
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Constrained, named draws of a model's latent and deterministic sites.

    ``Predictive(model, result.draws, batch_ndims=2)`` takes them as they are.

    Args:
        key: a random key.
        model: a NumPyro model.
        model_args: its positional arguments, as a tuple.
        model_kwargs: its keyword arguments.
        **options: those of `stereojax.sample`.
    """
    if not isinstance(model_args, tuple | list):
        raise TypeError("model_args must be a tuple; write (data,) for one argument")
    key, kwargs = _checks.typed_key(key), dict(model_kwargs or {})
    position, potential, constrain = _prepare(key, model, model_args, kwargs)
    options = then_keep(constrain(*model_args, **kwargs), options)
    return _sample(key, _negated(potential(*model_args, **kwargs)), position, **options)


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

    return _sample(key, with_jacobians, free, **then_keep(constrain, options))


_State = collections.namedtuple(
    "_State", "z potential_energy diverging accept_prob num_steps chain kernel rng_key"
)


class Stereo(_numpyro.infer.mcmc.MCMCKernel):  # type: ignore[name-defined]
    """A kernel that ``numpyro.infer.MCMC`` takes in place of ``NUTS(model)``.

    The pooled warm-up runs inside ``init``, so ``MCMC``'s own ``num_warmup`` only adds burn-in
    and can be 0. ``chain_method="vectorized"`` shares one warm-up among the chains. ``MCMC``
    checks nothing, so there is no `SamplingWarning`: read ``print_summary``. ``extra_fields``
    may name ``potential_energy``, ``accept_prob`` and ``num_steps``, the evaluations.

    Args:
        model: a NumPyro model.
        method: as for `stereojax.sample`.
        num_warmup: the steps of the pooled warm-up, as for `stereojax.sample`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self, model: Callable[..., Any], method: str = "auto", num_warmup: int | None = None
    ) -> None:
        self.model, self._method, self._num_warmup = model, method, num_warmup
        self._potential: Any = None
        self._constrain: Any = None
        self._last: tuple[list[Any], Any] = ([], None)

    def _logdensity(self, args: Any, kwargs: Any) -> LogDensity:
        """The same object for the same data, so that chains in sequence share their programs."""
        data, (last_data, logdensity) = [*args, *kwargs, *kwargs.values()], self._last
        if logdensity is None or list(map(id, data)) != list(map(id, last_data)):
            self._last = data, _negated(self._potential(*args, **kwargs))
        return self._last[1]

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        keys = rng_key if _is_typed(rng_key) else jax.random.wrap_key_data(rng_key)
        key, kwargs = jax.random.fold_in(keys.ravel()[0], 1), model_kwargs or {}
        position, self._potential, self._constrain = _prepare(key, self.model, model_args, kwargs)
        if init_params is not None and keys.ndim == 0:
            position, init_params = init_params, None
        problem = make_problem(
            key,
            self._logdensity(model_args, kwargs),
            position,
            self._method,
            keys.size,
            self._num_warmup,
            initial_positions=init_params,
        )
        # MCMC stacks the chains' states, so each must have the same structure whatever it chose.
        at = run_stages(problem, problem.start())
        tuned = conclude(problem, at, uniform_structure=True).tuned
        chain = tuned.states if keys.ndim else jax.tree.map(lambda leaf: leaf[0], tuned.states)
        zero, kernel = jnp.zeros_like(chain.logdensity), tuned.kernel.replace(logdensity=None)
        steps = zero.astype(jnp.int32)
        return _State(chain.position, -chain.logdensity, zero > 0, zero, steps, chain, kernel, keys)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        logdensity = _negated(self._potential(*model_args, **(model_kwargs or {})))
        kernel = state.kernel.replace(logdensity=logdensity)

        def step(key: Array, chain: Any) -> tuple[Any, ...]:
            key, step_key = jax.random.split(key)
            return key, *kernel.step(step_key, chain)

        key, chain, info = (jax.vmap(step) if state.rng_key.ndim else step)(
            state.rng_key, state.chain
        )
        return _State(
            z=chain.position,
            potential_energy=-chain.logdensity,
            diverging=state.diverging if info.is_divergent is None else info.is_divergent,
            accept_prob=state.accept_prob if info.acceptance_rate is None else info.acceptance_rate,
            num_steps=info.num_evaluations,
            chain=chain,
            kernel=state.kernel,
            rng_key=key,
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        if self._constrain is None:
            return lambda position: position
        return self._constrain(*model_args, **(model_kwargs or {}))


def _is_typed(key: Array) -> bool:
    return jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
