"""From a log density to checked draws, in one call."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax import _checks
from stereojax._density import LogDensity, as_pytree
from stereojax._position import Position, check_pytree
from stereojax._staging import is_traced
from stereojax.adaptation.problem import Request, make_problem
from stereojax.inference import checkpoint as checkpoints
from stereojax.inference.bar import progress_bar
from stereojax.inference.encoding import encode
from stereojax.inference.fingerprint import settings_of
from stereojax.inference.job import Job
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result
from stereojax.inference.trust import SamplingWarning, warn
from stereojax.kernels.chains import Keep

_MAX_STEPS = 2**31 - 1  # steps are numbered in int32


class Described(NamedTuple):
    """A log density from a bridge, with what its model knows."""

    logdensity: LogDensity
    labels: dict[str, str]  # the model's name for each leaf of the position, where that differs
    fields: dict[str, Any]  # of the `Result`


def sample(
    key: Array,
    logdensity: LogDensity,
    position: Position | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    keep: Keep | None = None,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: Sequence[Any] | None = None,
    use_gradient: bool | None = None,
    devices: Sequence[Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    period: Any = None,
) -> Result:
    """Warm up, draw, and check the draws. Raises one `SamplingWarning` if they look wrong.

    Ctrl-C after warm-up returns the draws so far. Under ``jit`` or ``vmap``, use `warmup` and
    `run` instead.

    Args:
        key: a random key, typed or raw. It decides the draws.
        logdensity: position -> scalar, up to a constant. Bind data with
            ``jax.tree_util.Partial``, and new data of the same shape compiles nothing.
        position: one point, as an array or any pytree. It gives the structure and the dtype,
            and the chains start dispersed around it.
        method: ``"auto"``, ``"sss"``, ``"shmc"``, ``"smtm"``, ``"sbps"``, ``"gsps"`` or ``"sps"``.
        num_chains: 16, or as many as ``initial_positions`` has. Warm-up runs at least 16.
        num_warmup: steps a chain. By default warm-up stops when its fit does not improve: within
            about 800 steps as a rule and 2100 at most, or 5000 and 17,000 without HMC.
        num_draws: draws to keep from each chain.
        thin: steps for each kept draw.
        progress: whether to show a bar; by default in a terminal or a notebook.
        checkpoint: a folder to save to. The same call again resumes from it.
        keep: position -> the pytree to store, in place of the whole position.
        initial_positions: one start for each chain, stacked along a leading axis.
        scale: the affine layer's form: ``"auto"``, ``"scalar"``, ``"diagonal"``, ``"low_rank"``
            or ``"dense"``. The default is ``"auto"``, and ``"scalar"`` for ``"sps"``.
        layers: which of ``"affine"``, ``"radial"``, ``"flow"``, ``"marginal"`` and
            ``"conditional"`` may be learned. The default is all, and the affine one alone for
            ``"sps"`` and ``"gsps"``.
            `Layer` objects among them go outermost and are trained; alone, they keep the default.
        use_gradient: ``False`` never differentiates. The default does where JAX can.
        devices: where the chains run; all of ``jax.devices()`` by default.
        bounds: ``(low, high)``, each a number or in the position's structure. ``None``, an
            infinity or a missing key leaves that side open. The density needs no Jacobian.
        period: the period of each angle, given as one side of ``bounds`` is. Its draws lie
            within half a period of zero, or in the period that starts at its ``low``.

    >>> cauchy = lambda x: -5.5 * jnp.log1p(jnp.sum(x**2))
    >>> result = sj.sample(jax.random.key(0), cauchy, jnp.zeros(10))
    >>> result.draws.shape, round(result.tails.index)
    ((16, 1000, 10), 1)
    """
    described = logdensity if isinstance(logdensity, Described) else Described(logdensity, {}, {})
    for name, tree in (("position", position), ("initial_positions", initial_positions)):
        check_pytree(tree, name)
    if is_traced((key, described.logdensity, position, initial_positions, layers, bounds, period)):
        raise TypeError("sample runs on the host; under jit or vmap use warmup and run")
    num_draws, thin = _checks.count("num_draws", num_draws), _checks.count("thin", thin)
    request = Request(
        key=key,
        logdensity=described.logdensity,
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
        labels=described.labels,
    )
    problem = make_problem(request)
    recorder = Recorder(problem, num_draws, None if keep is None else as_pytree(keep, "keep"))
    if num_draws * thin > _MAX_STEPS:
        raise ValueError(f"num_draws * thin must be at most {_MAX_STEPS:,}")
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            encode(
                jax.tree.map(lambda x: np.zeros(0, x.dtype), recorder.one_draw), {}
            )  # or refuse now
            settings = settings_of(problem, thin, recorder.probe()[1])
            store = stack.enter_context(checkpoints.opened(checkpoint, problem, settings))
        bar = stack.enter_context(
            progress_bar(progress, problem.plan.usual_steps + num_draws * thin)
        )
        result = Job(problem, recorder, thin, store, bar).run(described.fields)
    warn("These draws", result.warnings)
    return result


def sample_quietly(*arguments: Any, **options: Any) -> Result:
    """`sample` for a caller that raises the warning itself, at its own caller's line."""
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        return sample(*arguments, **options)
