"""From a log density to checked draws, in one call."""

import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax import _checks, _devices
from stereojax._density import LogDensity, as_pytree
from stereojax._position import Layout, Position
from stereojax._staging import is_traced
from stereojax.adaptation.problem import Problem, make_problem
from stereojax.adaptation.programs import SAMPLING, buffer_rows
from stereojax.adaptation.stages import Progress
from stereojax.adaptation.tails import measure_tails
from stereojax.adaptation.warmup import conclude, run_stages
from stereojax.inference.checkpoint import Checkpoint, read_draws, settings_of
from stereojax.inference.progress import progress_bar
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result
from stereojax.inference.trust import SamplingWarning, find_problems
from stereojax.kernels.base import State
from stereojax.kernels.chains import Keep, Span, Trace

_SAVE_SECONDS = 2.0
_MAX_STEPS = 2**31 - 1  # steps are numbered in int32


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
    layers: tuple[str, ...] | None = None,
    use_gradient: bool | None = None,
    devices: Sequence[Any] | None = None,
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
        num_warmup: steps a chain; 800 where warm-up can use HMC, and otherwise 5000.
        num_draws: draws to keep from each chain.
        thin: steps for each kept draw.
        progress: whether to show a bar; by default in a terminal or a notebook.
        checkpoint: a folder to save to. The same call again resumes from it.
        keep: position -> the pytree to store, in place of the whole position.
        initial_positions: one start for each chain, stacked along a leading axis.
        scale: the affine layer's form: ``"auto"``, ``"scalar"``, ``"diagonal"``, ``"low_rank"``
            or ``"dense"``. The default is ``"auto"``, and ``"scalar"`` for ``"sps"``.
        layers: which of ``"affine"``, ``"radial"`` and ``"marginal"`` may be learned. The default
            is all, and the affine one alone for ``"sps"`` and ``"gsps"``.
        use_gradient: ``False`` never differentiates. The default does where JAX can.
        devices: where the chains run; all of ``jax.devices()`` by default.

    >>> cauchy = lambda x: -5.5 * jnp.log1p(jnp.sum(x**2))
    >>> result = sj.sample(jax.random.key(0), cauchy, jnp.zeros(10))
    >>> result.draws.shape, round(result.tails.index)
    ((16, 1000, 10), 1)
    """
    if is_traced((key, logdensity, position, initial_positions)):
        raise TypeError("sample runs on the host; under jit or vmap use warmup and run")
    num_draws, thin = _checks.count("num_draws", num_draws), _checks.count("thin", thin)
    keep = None if keep is None else as_pytree(keep, "keep")
    problem = make_problem(
        key,
        logdensity,
        position,
        method,
        num_chains,
        num_warmup,
        initial_positions,
        scale,
        layers,
        use_gradient,
        devices,
    )
    recorder = Recorder(problem, num_draws, keep)
    if num_draws * thin > _MAX_STEPS:
        raise ValueError(f"num_draws * thin must be at most {_MAX_STEPS:,}")
    store = None
    if checkpoint is not None:
        store = Checkpoint(
            checkpoint, problem, settings_of(problem, thin, _probe(problem, recorder))
        )

    with progress_bar(progress, problem.plan.num_warmup + num_draws * thin) as bar:
        at = _warm_up(problem, store, bar)
        result = _draw(problem, at, recorder, thin, store, bar)
    if result.warnings:
        listed = "".join(f"\n- {text}" for text in result.warnings)
        warnings.warn(f"These draws should not be trusted:{listed}", SamplingWarning, stacklevel=2)
    return result


def _columns(kept: Any) -> np.ndarray:
    return Layout.of(kept, leading=2).flatten(kept)[0]


def _probe(problem: Problem, recorder: Recorder) -> np.ndarray:
    """What is stored of an arbitrary point, to tell one ``keep`` from another."""
    start = np.asarray(problem.centres[None, :1])
    return _columns(recorder.kept(start + np.linspace(0.1, 0.9, start.size, dtype=start.dtype)))


def _warm_up(problem: Problem, store: Checkpoint | None, bar: Any) -> Progress:
    def after_stage(num_done: int, at: Progress) -> None:
        if store is not None:
            store.save_warmup(num_done, at)
        bar.set_description_str("warm-up", refresh=False)
        bar.update(min(int(at.num_steps), problem.plan.num_warmup) - bar.n)

    if store is not None and store.saved["warmup"] is not None:
        return run_stages(problem, store.saved["warmup"], store.saved["stages_done"], after_stage)
    at = problem.start()
    if store is not None:
        store.save_warmup(0, at)
    return run_stages(problem, at, 0, after_stage)


def _draw(
    problem: Problem,
    at: Progress,
    recorder: Recorder,
    thin: int,
    store: Checkpoint | None,
    bar: Any,
) -> Result:
    programs, (tuned, setting, states) = problem.programs, conclude(problem, at)
    learned: Any = tuned.kernel.projection
    about: dict[str, Any] = {
        "method": tuned.method,
        "reason": tuned.reason,
        "projection": learned,
        "tails": measure_tails(lambda x: programs.evaluate(x)[0], learned, np.asarray(at.x)),
        "num_warmup_evaluations": int(at.num_evaluations),
    }

    num_running = _devices.padded(problem.num_chains, programs.mesh)
    recorder.reached = 0, jax.tree.map(lambda leaf: leaf[:num_running], states)
    if store is not None:
        for chunk in read_draws(store.folder, store.saved):
            recorder.restore(chunk, store.saved["states"])
    num_saved, last_save = recorder.reached[0], time.monotonic()

    def save() -> None:
        nonlocal num_saved, last_save
        if store is not None and recorder.reached[0] > num_saved:
            store.save_draws(num_saved, recorder.trace(num_saved), recorder.reached[1], about)
            num_saved, last_save = recorder.reached[0], time.monotonic()

    def advance(states: State, span: Span) -> tuple[State, Trace]:
        return programs.advance(setting, states, SAMPLING, span)[1:]

    def after_chunk(count: int) -> None:
        if time.monotonic() - last_save > _SAVE_SECONDS:
            save()
        bar.update(count * thin)

    bar.set_description_str("sampling", refresh=False)
    bar.update(problem.plan.num_warmup + num_saved * thin - bar.n)
    problems, started = [], time.perf_counter()
    try:
        recorder.draw(advance, thin, buffer_rows(num_running, at.x.shape[1]), after_chunk)
    except KeyboardInterrupt:
        if not recorder.reached[0]:
            raise
        problems.append(
            f"Interrupted after {recorder.reached[0]} of {recorder.num_draws} draws a chain. "
            "With checkpoint=, the same call goes on from there."
        )
    seconds = time.perf_counter() - started
    save()

    trace, x = recorder.trace(), np.asarray(at.x)
    spare = _columns(recorder.kept(x[None, num_running:])) if num_running < len(x) else None
    problems += find_problems(trace, about["tails"], x, spare)
    states = jax.tree.map(lambda leaf: leaf[: problem.num_chains], recorder.reached[1])
    return Result(
        **vars(trace),
        **about,
        warnings=tuple(problems),
        sampling_seconds=seconds,
        kernel=tuned.kernel,
        states=states.replace(position=programs.density.layout.unflatten(states.position)),
    )
