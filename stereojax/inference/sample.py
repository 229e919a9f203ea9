"""From a log density to checked draws, in one call."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.starts.earlier import Earlier
from stereojax.core import validate
from stereojax.core.blas import users_code
from stereojax.core.position import Position, check_pytree
from stereojax.core.staging import is_staging, is_traced
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.engine.callbacks import original_errors
from stereojax.engine.devices import as_default
from stereojax.geometry.layer import Layer
from stereojax.inference import memory
from stereojax.inference.bar import progress_bar
from stereojax.inference.described import Described
from stereojax.inference.fingerprint import Fingerprint
from stereojax.inference.foreign_words import explains_foreign_words
from stereojax.inference.job import Job
from stereojax.inference.length import Length
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result
from stereojax.inference.trust import warn
from stereojax.inference.variables import VarNames, only
from stereojax.kernels.chains import Keep
from stereojax.storage import checkpoint as checkpoints
from stereojax.storage.encoding import encode, with_layers

NUM_DRAWS = 1000


@explains_foreign_words
def sample(
    key: validate.Key,
    logdensity: LogDensity,
    position: Position | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    keep: Keep | None = None,
    var_names: VarNames = None,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: Sequence[Any] | None = None,
    use_gradient: bool | None = None,
    devices: Sequence[Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    period: Any = None,
    search: float = 1,
    warm_start: Result | None = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Warm up, draw, and check the draws. Raises one `SamplingWarning` if they look wrong.

    Ctrl-C after warm-up returns the draws so far. Under ``jit`` or ``vmap``, use `pure_sample`
    instead.

    Args:
        key: an integer seed, or a JAX random key. It decides the draws.
        logdensity: position -> scalar, up to a constant. A second call with new data of the same
            shape reuses the compiled programs.
        position: one point, as an array or any pytree. It gives the structure and the dtype,
            and the chains start dispersed around it.
        method: ``"auto"``, ``"sss"``, ``"shmc"``, ``"smtm"``, ``"sbps"``, ``"gsps"`` or ``"sps"``.
        num_chains: 16, or as many as ``initial_positions`` has. Warm-up runs at least 16.
        num_warmup: steps a chain. By default warm-up stops when more would cost more than it
            gains: within about 800 steps as a rule, or 5000 without HMC, and within 24 windows.
        num_draws: draws to keep from each chain.
        thin: steps for each kept draw.
        progress: whether to show a bar; by default in a terminal or a notebook.
        checkpoint: a folder to save to. The same call again resumes from it.
        keep: position -> the pytree to store, in place of the whole position.
        var_names: the variables to store, of a position that is a dict or of a model. ``"~name"``
            leaves one out.
        initial_positions: one start for each chain, stacked along a leading axis.
        scale: the affine layer's form: ``"auto"``, ``"scalar"``, ``"diagonal"``, ``"low_rank"``
            or ``"dense"``. The default is ``"auto"``, and ``"scalar"`` for ``"sps"``.
        layers: which of ``"affine"``, ``"radial"``, ``"flow"``, ``"marginal"``, ``"conditional"``
            and ``"field"`` may be learned. The default is all, and the affine one alone for
            ``"sps"`` and ``"gsps"``. ``"field"`` needs a gradient and a call outside ``jit``.
            `Layer` objects among them go outermost and are trained; alone, they keep the default.
        use_gradient: ``False`` never differentiates. The default does where JAX can.
        devices: where the chains run; by default, every GPU, or else every core of the CPU.
        bounds: ``(low, high)``, each a number or in the position's structure. ``None``, an
            infinity or a missing key leaves that side open. The density needs no Jacobian.
        period: the period of each angle, given as one side of ``bounds`` is. Its draws lie
            within half a period of zero, or in the period that starts at its ``low``.
        search: how hard to look for other modes, as a multiple of the default effort. With 0 it
            does not look, and all chains share one sphere.
        warm_start: an earlier result, live or loaded, of this model with any data. Its fit is
            checked and updated, and a new one is learned only if that fails.
        min_ess: draw until the checks pass, and every bulk and tail ESS is at least this. The run
            then has from 100 draws a chain to 32 times ``num_draws``, as memory allows.
        max_seconds: stop after about so long, and return the draws so far with their warnings.
            Warm-up gets three quarters of it. A compilation or a fit that has begun is finished,
            and the checks come on top. The draws then depend on the clock. With ``checkpoint``,
            the same call goes on each time, until it has the draws of a call with no limit.

    >>> cauchy = lambda x: -5.5 * jnp.log1p(jnp.sum(x**2))
    >>> result = sj.sample(jax.random.key(0), cauchy, jnp.zeros(10))
    >>> result.draws.shape, round(result.tails.index)
    ((16, 1000, 10), 1)
    """
    model = logdensity if isinstance(logdensity, Described) else Described(logdensity)
    request = Request(
        key=key,
        logdensity=model.logdensity,
        position=position,
        method=method,
        num_chains=num_chains,
        num_warmup=num_warmup,
        initial_positions=initial_positions,
        scale=scale,
        layers=layers,
        use_gradient=use_gradient,
        bounds=bounds,
        period=period,
        devices=devices,
        search=search,
        earlier=_earlier(warm_start, layers),
    )
    length = Length.of(num_draws, thin, min_ess, max_seconds)
    if var_names is not None:
        if keep is not None:
            raise ValueError("give var_names or keep, not both")
        keep = functools.partial(only, var_names)
    result = sample_quietly(request, model, length, keep, checkpoint, progress)
    warn("These draws", result.warnings)
    return result


@users_code()
@original_errors()
def sample_quietly(
    request: Request,
    model: Described,
    length: Length,
    keep: Keep | None = None,
    folder: Any = None,
    progress: bool | None = False,
) -> Result:
    """`sample`, for a caller that raises the warning itself."""
    check_pytree(request.position, "position")
    check_pytree(request.initial_positions, "initial_positions")
    refuse_transformation(vars(request))
    if not isinstance(search := request.search, numbers.Real) or not 0 <= float(search) < math.inf:
        raise ValueError(f"search must be a number, 0 or more, got {search!r}")
    _check_chains(request.num_chains, length)
    known = dataclasses.replace(
        request,
        prior=model.prior,
        logits=model.logits,
        labels=model.labels,
        is_harmless=model.is_harmless,
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(as_default(request.devices))
        problem = make_problem(known)
        refuse_transformation(problem.programs.density)  # which may close over traced data
        keep = None if keep is None else as_pytree(keep, "keep")
        recorder = Recorder(problem, length.first(problem.num_chains), keep, model)
        store = None
        if folder is not None:
            no_draws = jax.tree.map(lambda x: np.zeros(0, x.dtype), recorder.one_draw)
            encode(no_draws, {})  # refuses now what could not be stored later
            fingerprint = Fingerprint(problem, length.thin, recorder)
            store = stack.enter_context(checkpoints.opened(folder, problem, fingerprint))
        total = problem.plan.usual_steps + recorder.num_draws * length.thin
        bar = stack.enter_context(progress_bar(progress, total))
        return Job(problem, recorder, length, store, bar).run()


def refuse_transformation(arguments: Any) -> None:
    if is_traced(arguments) or is_staging():
        raise TypeError(
            "sample runs on the host. Under jit, vmap or scan use sj.pure_sample, or warmup and "
            "run."
        )


def check_counts(options: Mapping[str, Any]) -> None:
    """Refuse more chains or draws than any model could have, before a chain gets its start."""
    length = Length.of(options.get("num_draws", NUM_DRAWS), 1, options.get("min_ess"), None)
    _check_chains(options.get("num_chains"), length)


def _check_chains(num_chains: Any, length: Length) -> None:
    if num_chains is not None:
        count = validate.count("num_chains", num_chains)
        memory.check_fits((), count, length.first(count))


def _earlier(result: Any, layers: Any) -> Earlier | None:
    if result is None:
        return None
    if not isinstance(result, Result):
        raise TypeError(f"warm_start must be a Result, from sample or load; got {result!r}")
    own = [x for x in layers if isinstance(x, Layer)] if isinstance(layers, Collection) else []
    fields = with_layers(vars(result), own)
    first, warmup = fields["fitted_projection"] or fields["projection"], fields["_warmup"]
    projections = fields["_search"]["projections"] or [first]
    return Earlier(projections, warmup["roughness"], warmup["compiled"], warmup["hosted"])
