"""Take a kernel's steps in NumPy. Each *round* asks the density about one batch of points."""

import functools
from typing import Any

import jax
import numpy as np

from stereojax.core.pytree import cast
from stereojax.core.threads import by_rows
from stereojax.density.target import Evaluate
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.noise import Noise
from stereojax.engine.slices import slice_steps
from stereojax.geometry.layer import Image
from stereojax.geometry.mixture import Mixture, log_sum
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import settle
from stereojax.kernels.base import State, state_at
from stereojax.kernels.chains import Recording, Span, Trace

_MOST_NUMBERS, _MOST_STEPS = 2**22, 2**15  # in the steps of all chains that are taken at once
# Rows in each matrix product. BLAS rounds by the shape, and a draw must not depend on its batch.
_TILE = 4


def can_take(move: str, num_spheres: int) -> bool:
    """Whether the host can take a move's steps. The others are always compiled."""
    return move in (("sss", "shmc", "sps") if num_spheres == 1 else ("sss",))


def advance(
    evaluate: Evaluate, noise: Noise, setting: Setting, states: State, span: Span, gain: float
) -> tuple[Tuning, State, Recording]:
    """As the compiled program, with one stream of ``noise`` for each chain."""
    (num_chains, dimension), dtype = states.position.shape, states.point.dtype
    mixture = Mixture.around(setting.projection)
    spheres = [settle(mixture[k])._ready(dimension, dtype) for k in range(len(mixture))]
    log_weights = mixture.log_weights.astype(dtype)
    num_draws, thin = int(span.num_draws), int(span.thin)
    most = max(min(_MOST_NUMBERS // dimension, _MOST_STEPS) // num_chains, 1)
    draws, scalars = np.empty((num_chains, num_draws, dimension), dtype), None
    modes = None if states.mode is None else np.empty((num_chains, num_draws), np.int32)
    for first in range(0, num_draws * thin, most):
        numbers = np.arange(first, min(first + most, num_draws * thin))
        streams = Noise(noise.seeds[:, None]).at(span.first_step + numbers)
        if setting.move.name == "sss":
            at = functools.partial(_states_on_spheres, evaluate, spheres, log_weights)
            num_tries = setting.arguments()["uniform_tries"]
            states, trace = slice_steps(streams, num_tries, states, at, np.exp(log_weights))
        else:
            at = functools.partial(_states, evaluate, spheres[0], states.gradient is not None)
            setting, states, trace = _in_order(streams, setting, states, at, gain)
        counts, structure = jax.tree.flatten(trace.info)
        if scalars is None:
            scalars = np.zeros((num_chains, num_draws, 1 + len(counts)), dtype)
        rows, is_kept = numbers // thin, numbers % thin == thin - 1
        np.add.at(scalars[..., 1:].swapaxes(0, 1), rows, np.array(counts, dtype).T)
        draws[:, rows[is_kept]] = trace.draws[:, is_kept]
        scalars[:, rows[is_kept], 0] = trace.logdensity[:, is_kept]
        if modes is not None:
            modes[:, rows[is_kept]] = trace.mode[:, is_kept]
    fields = structure, tuple(each.dtype for each in counts)
    return setting.tuning, states, Recording(draws, scalars, modes, fields)  # type: ignore[arg-type]


def _in_order(
    noise: Noise, setting: Setting, states: State, evaluate: Any, gain: Any
) -> tuple[Setting, State, Trace]:
    """The steps of an `ArrayKernel`, for all chains together."""
    (_, dimension), dtype, traces = states.position.shape, states.point.dtype, []
    kernel: Any = setting.build(evaluate)
    all_uniforms = noise.uniforms(kernel.num_uniforms, dtype).swapaxes(0, 1)
    for seeds, uniforms in zip(noise.seeds.T, all_uniforms, strict=True):
        normals = Noise(seeds).normals(dimension + 1, dtype)
        states, info = kernel._move(normals, uniforms, states, evaluate)
        traces.append(Trace(states.position, states.logdensity, info))
        if gain > 0:
            tuning = setting.move.retune(setting.tuning, info, dtype.type(gain), np.mean, dimension)
            setting = setting._replace(tuning=cast(tuning, dtype))
            kernel = setting.build(evaluate)
    return setting, states, jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *traces)


def _states(evaluate: Evaluate, projection: Projection, has_gradient: bool, points: Any) -> State:
    image = projection._ready_image(points)
    logdensity, scores = evaluate(image.x)
    return state_at(image.x, logdensity, scores if has_gradient else None, points, image)


def _states_on_spheres(
    evaluate: Evaluate, spheres: list[Projection], log_weights: Any, points: Any, modes: Any
) -> State:
    """With no gradients, and the same bits for a point in any batch."""
    x, volumes = np.empty_like(points[:, 1:]), np.empty((len(points), len(spheres)), points.dtype)
    for mode in np.unique(modes):
        own = functools.partial(_image, spheres[mode])
        x[modes == mode], volumes[modes == mode, mode] = _in_tiles(own, points[modes == mode])
    for mode, projection in enumerate(spheres):
        if (is_other := modes != mode).any():
            found = projection._log_volume(x[is_other, None])[:, 0]  # each in a batch of its own
            # A layer overflows only far beyond its own mode.
            volumes[is_other, mode] = np.where(np.isfinite(found), found, np.inf)
    image = Image(x, -log_sum(log_weights - volumes), lambda score: score)
    return state_at(x, evaluate(x)[0], None, points, image).replace(mode=modes)


def _image(projection: Projection, points: Any) -> tuple[Any, Any]:
    return projection._ready_image(points)[:2]


def _in_tiles(function: Any, rows: Any) -> Any:
    count, size = rows.shape
    tiles = rows.take(np.arange(count + -count % _TILE), axis=0, mode="clip")
    found = by_rows(function, tiles.reshape(-1, _TILE, size))
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], found)
