"""A kernel for NumPyro's own ``MCMC``."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from stereojax.adaptation.problem import Problem, Request, make_problem
from stereojax.adaptation.traced import driver
from stereojax.adaptation.traced.program import compiled
from stereojax.adaptation.warmup import warm_up
from stereojax.core import validate
from stereojax.core.precision import full_precision
from stereojax.core.staging import is_traced
from stereojax.density.flat import identified_density
from stereojax.density.identity import signature
from stereojax.inference.length import Length
from stereojax.inference.pure_result import PureResult
from stereojax.inference.pure_sample import checked_run
from stereojax.inference.sample import NUM_DRAWS, sample_quietly
from stereojax.inference.trust import warn
from stereojax.interop.numpyro.preparation import Prepared, numpyro, prepare
from stereojax.kernels.base import Kernel, State

_POOL = 64  # draws of each of the pilot's chains that may serve as starts
_PILOTS_DRAWS = "The draws of Stereo's pilot run, and so those to come,"
_ONE_SPHERE = (
    "There are separate modes, but chains from init_params get one sphere, and may not cross. "
    "Leave init_params out, or give init_strategy."
)


class _State(NamedTuple):
    z: Any
    potential_energy: Array
    diverging: Array
    accept_prob: Array
    num_steps: Array
    chain: State
    kernel: Kernel  # without its density, which depends on the model's arguments
    rng_key: Array
    i: Any = 0


class _Pilot(NamedTuple):
    """What is kept of a checked run of `sample`."""

    kernel: Kernel
    positions: Any  # with one leading axis
    logdensity: np.ndarray
    warnings: tuple[str, ...]
    signature: dict[str, str] | None = None  # of its density

    def suits(self, prepared: Prepared, logdensity: Any) -> bool:
        """Whether it was run on this very density."""
        first = jax.tree.map(lambda leaf: leaf[0], self.positions)
        if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, prepared.start):
            return False
        if self.signature != signature(identified_density(logdensity, first)):
            return False
        # A callback can change behind its signature.
        tolerance = 100 * np.finfo(self.logdensity.dtype).eps
        return bool(np.isclose(logdensity(first), self.logdensity[0], tolerance, 10 * tolerance))


def _prepare(*arguments: Any) -> Prepared:
    prepared = prepare(*arguments, enumerates=True)  # type: ignore[misc, call-arg]
    if names := [*prepared.discrete, *prepared.childless]:
        raise ValueError(
            f"Under MCMC the discrete sites ({', '.join(names)}) need "
            "infer={'enumerate': 'parallel'}. sj.interop.numpyro.sample takes them as they are."
        )
    return prepared


def _from_traced_pilot(request: Request) -> tuple[Kernel, State]:
    """The kernel of a run of `pure_sample`, whose checks warn when the program runs."""
    problem = make_problem(request, is_pure=True)
    outcome, result = compiled(_traced_pilot, problem)
    # Under `vmap` a plain callback would be compiled once for each data set.
    sequential_vmap(_report)(result)
    tuned = driver.conclude(problem, outcome)
    return tuned.kernel, tuned.states


def _traced_pilot(problem: Problem) -> tuple[driver.Outcome, PureResult]:
    """All of warm-up's chains are checked, however few ``MCMC`` runs."""
    everyone = problem._replace(num_chains=problem.programs.num_chains)
    outcome, result = checked_run(everyone, NUM_DRAWS, 1)
    return outcome, result.replace(draws=None)


def _report(result: PureResult) -> None:
    def warn_of(result: PureResult) -> None:
        warn(_PILOTS_DRAWS, result.warnings)

    jax.lax.cond(result.is_trusted, lambda: None, lambda: jax.debug.callback(warn_of, result))


class Stereo(numpyro.infer.mcmc.MCMCKernel):  # type: ignore[name-defined]
    """A kernel that ``numpyro.infer.MCMC`` takes in place of ``NUTS(model)``.

    ``MCMC`` lets no kernel pool its chains or see its draws. So on its first run for some data,
    this one calls `stereojax.sample`, raises any `SamplingWarning` of that pilot, and starts every
    chain from one of its draws, whatever the ``chain_method``. If the data are traced, the pilot
    is `stereojax.pure_sample`. ``MCMC``'s own ``num_warmup`` only
    adds burn-in. ``extra_fields`` may name ``potential_energy``, ``accept_prob`` and
    ``num_steps``, the evaluations.

    Args:
        model: a NumPyro model.
        method: as for `stereojax.sample`.
        num_warmup: the steps of the pooled warm-up, as for `stereojax.sample`.
        init_strategy: one of NumPyro's, for where warm-up starts.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self,
        model: Callable[..., Any],
        method: str = "auto",
        num_warmup: int | None = None,
        *,
        init_strategy: Any = None,
    ) -> None:
        self.model, self._init_strategy = model, init_strategy
        self._options: dict[str, Any] = {"method": method, "num_warmup": num_warmup}
        self._prepared: Any = None
        self._pilot: _Pilot | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": None}  # closures, which `init` makes again

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        is_typed = jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
        is_batch, kwargs = rng_key.ndim > (not is_typed), model_kwargs or {}
        keys = jax.vmap(validate.typed_key)(rng_key if is_batch else rng_key[None])
        key = jax.random.fold_in(keys[0], -1 % 2**32)
        if init_params is None and not is_traced((model_args, kwargs)):
            kernel, chain = self._from_pilot(key, keys, model_args, kwargs)
        else:
            starts = (
                init_params
                if is_batch
                else jax.tree.map(lambda x: jnp.asarray(x)[None], init_params)
            )
            kernel, chain = self._warmed_up(key, len(keys), starts, model_args, kwargs)
        chain = chain if is_batch else jax.tree.map(lambda leaf: leaf[0], chain)
        zero, kernel = jnp.zeros_like(chain.logdensity), kernel.replace(logdensity=None)
        count = zero.astype(jnp.int32)
        return _State(
            chain.position, -chain.logdensity, zero > 0, zero, count, chain, kernel, rng_key, count
        )

    def _run_pilot(self, key: Array, args: Any, kwargs: Any, **starts: Any) -> _Pilot:
        prepared = self._prepared
        model = prepared.describe(args, kwargs)._replace(keeps_positions=True)
        request = Request(
            key=key,
            logdensity=model.logdensity,
            position=prepared.start,
            period=prepared.period,
            search=1,
            **self._options | starts,
        )
        result = sample_quietly(request, model, Length.of(NUM_DRAWS, 1, None, None))
        positions, logdensity = jax.tree.map(
            lambda x: x[:, :: -(x.shape[1] // _POOL)].reshape(-1, *x.shape[2:]),
            (result.draws, result.logdensity),
        )
        kernel: Any = result.kernel
        known = signature(kernel.logdensity)
        return _Pilot(
            kernel.replace(logdensity=None), positions, logdensity, result.warnings, known
        )

    def _from_pilot(self, key: Array, keys: Array, args: Any, kwargs: Any) -> tuple[Kernel, State]:
        def on_host(key: Any, is_double: bool) -> _Pilot:
            key = jax.random.key(0) if key is None else key
            with jax.enable_x64(is_double):
                self._prepared = prepared = _prepare(
                    key, self.model, args, kwargs, self._init_strategy
                )
                if self._pilot and self._pilot.suits(
                    prepared, prepared.describe(args, kwargs).logdensity
                ):
                    return self._pilot
                starts = jax.tree.map(lambda x: np.stack([x] * 16), prepared.start)
                given = {"initial_positions": starts} if self._init_strategy else {}
                return self._run_pilot(key, args, kwargs, **given)

        if is_traced(key):
            # Parallel chains are traced. Another thread is outside that trace, but has no key.
            with ThreadPoolExecutor(1) as pool:
                self._pilot = pilot = pool.submit(on_host, None, jax.config.jax_enable_x64).result()  # type: ignore[attr-defined]
        else:
            self._pilot = pilot = on_host(key, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        warn(_PILOTS_DRAWS, pilot.warnings)
        kernel = pilot.kernel.replace(logdensity=self._prepared.describe(args, kwargs).logdensity)

        def start(key: Array) -> State:
            for_place, for_kernel = jax.random.split(jax.random.fold_in(key, -2 % 2**32))
            place = jax.random.randint(for_place, (), 0, len(pilot.logdensity))
            return kernel.init(
                for_kernel, jax.tree.map(lambda x: jnp.asarray(x)[place], pilot.positions)
            )

        return jax.tree.map(jnp.asarray, pilot.kernel), jax.vmap(start)(keys)

    def _warmed_up(
        self, key: Array, count: int, starts: Any, args: Any, kwargs: Any
    ) -> tuple[Kernel, State]:
        """A warm-up of these chains' own, for given starts or for data that a trace hides."""
        strategy = self._init_strategy or (
            None if starts is None else numpyro.infer.init_to_feasible
        )
        self._prepared = prepared = _prepare(key, self.model, args, kwargs, strategy)
        request = Request(
            key=key,
            logdensity=prepared.describe(args, kwargs).logdensity,
            position=prepared.start,
            num_chains=count,
            initial_positions=starts,
            period=prepared.period,
            **self._options,
        )
        if is_traced((key, starts, args, kwargs)):
            return _from_traced_pilot(request)
        many = jax.tree.map(lambda x: np.asarray(x)[np.arange(max(count, 16)) % count], starts)
        pilot = self._run_pilot(key, args, kwargs, initial_positions=many)
        lost = [_ONE_SPHERE] * hasattr(pilot.kernel, "mixture")
        warn(_PILOTS_DRAWS, [*lost, *pilot.warnings])
        # MCMC stacks the chains' states, so each must have the same structure whatever it chose.
        tuned = warm_up(request, uniform_structure=True)
        return tuned.kernel, tuned.states

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        logdensity = self._prepared.describe(model_args, model_kwargs or {}).logdensity
        kernel = state.kernel.replace(logdensity=logdensity)

        def step(key: Array, number: Array, chain: State) -> tuple[State, Any]:
            return kernel.step(jax.random.fold_in(validate.typed_key(key), number), chain)

        chain, info = (jax.vmap(step) if state.i.ndim else step)(
            state.rng_key, state.i, state.chain
        )
        return state._replace(
            z=chain.position,
            potential_energy=-chain.logdensity,
            diverging=state.diverging if info.is_divergent is None else info.is_divergent,
            accept_prob=state.accept_prob if info.acceptance_rate is None else info.acceptance_rate,
            num_steps=info.num_evaluations,
            chain=chain,
            i=state.i + 1,
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        if self._prepared is None:
            return lambda position: position
        return full_precision()(self._prepared.describe(model_args, model_kwargs or {}).constrain)
