"""The evidence of a result, from its own density or from a model that is passed again."""

import dataclasses
import importlib
import inspect
from typing import Any

import jax
import numpy as np

from stereojax.core.blas import users_code
from stereojax.core.position import as_position
from stereojax.core.validate import Key
from stereojax.density.flat import as_pytree, identified_density
from stereojax.density.identity import Identified
from stereojax.density.pickling import Lost
from stereojax.engine.callbacks import original_errors
from stereojax.inference.evidence import Evidence, estimate
from stereojax.inference.result import Result
from stereojax.interop.models import walled

_LIBRARIES = "bambi", "numpyro", "pymc", "stan"  # a file may name nothing else to import


@users_code()
@original_errors()
def evidence(
    key: Key, result: Result, logdensity: Any = None, *, num_draws: int | None = None
) -> Evidence:
    """Estimate the normalising constant of the density that `sample` was given.

    It raises one `SamplingWarning` if the estimate looks unreliable. For a result from a modelling
    language, or made with ``keep``, it uses the 4096 or so whole positions that `sample` set aside.

    Args:
        key: an integer seed, or a JAX random key.
        result: from `sample`, or from one in `stereojax.interop`.
        logdensity: the run's density, or that plus a constant, whose evidence is then given. For a
            modelling language it is the model, or a tuple such as
            ``(model, model_args, model_kwargs)``. Only a loaded result needs it, since files hold
            no code. Any other density is refused.
        num_draws: uniform points to evaluate; by default as many as ``result`` has draws.

    >>> result = sj.sample(jax.random.key(0), lambda x: -jnp.sum(jnp.abs(x)), jnp.zeros(2))
    >>> round(sj.evidence(jax.random.key(1), result).log_evidence, 1)  # log 4
    1.4
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what sample returned, got {type(result).__name__}")
    if result.kernel and isinstance(result.kernel.logdensity, Lost):
        result = dataclasses.replace(result, kernel=None)
    with jax.enable_x64(jax.config.jax_enable_x64 or result.logdensity.dtype == np.float64):
        if result._interface and not _is_density(logdensity, result):
            logdensity = _density_of(logdensity, result, **result._interface)
        return estimate(key, result, logdensity, num_draws)


def _is_density(given: Any, result: Result) -> bool:
    """A function of one's own needs a live result, for the structure of its positions."""
    if given is None or isinstance(given, Identified):
        return True
    if result.kernel is None or not callable(given):
        return False
    arguments = inspect.signature(given).parameters.values()
    return any(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in arguments)


def _density_of(
    given: Any, result: Result, library: str, settings: Any, direct: Any, walls: Any
) -> Identified:
    module = importlib.import_module(f"stereojax.interop.{_LIBRARIES[_LIBRARIES.index(library)]}")
    arguments = given if isinstance(given, tuple) else (given,)
    interface = module.interface_again(result, *arguments, **settings)
    logdensity = walled(interface.describe(direct), walls).logdensity
    like = jax.tree.map(lambda x: x.astype(result.logdensity.dtype), as_position(interface.start))
    return identified_density(as_pytree(logdensity), like)
