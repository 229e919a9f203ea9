"""Train the flow layer, so that the cloud inside it is standard normal.

With w a draw and g its score inside the flow, a draw's loss is the robust Fisher divergence
``log(mean((w + g)²) + c)``, plus a share of the negative log likelihood. The first asks nothing of
mixing and evens out the curvature. The second covers long directions, where scores are too small
to count.

The gradient is written out, so that trying a flow compiles next to nothing.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax.core.pytree import cast, select
from stereojax.core.staging import cond, namespace, repeat
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting.learner import PLAIN_ROUND, Call, Incremental, Learner, Memory, Occasion
from stereojax.geometry.flow import Flow, activation, stretch
from stereojax.geometry.layer import Layer
from stereojax.geometry.scale import matmul
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.numerics import affine, linear

MAX_DIMENSION = 128  # beyond it the flow costs more than the leapfrog steps that it saves
_NUM_BLOCKS, _MOST_HIDDEN = 4, 32
_NUM_STEPS, _BATCH, _RATE = 300, 64, 0.05  # in each window, from where the last one ended
_FLOOR = 0.1  # c: draws with a larger divergence than this count for less
_LIKELIHOOD = 0.5  # its share
_LARGEST = 1e4  # whitened draw or score, so that one stray cannot overflow the gradient
_STRIDES = 2.0, 0.5  # standard deviations past the most and the least extreme of the chosen draws


class FlowLearner(Learner):
    name, layer, finds = "flow", Flow, "curved dependence"
    # Most of what a later round gains is in tails that the held-out draws miss.
    incremental = Incremental(
        usual_rounds=6, least_misfit=0.005, first_credit=0.2, later_credit=0.5
    )
    is_tame = True

    def blank(self, like: Array) -> Flow:
        return blank(like)

    def fit(self, cloud: Cloud, target: Target, last: Flow) -> Flow:
        return fit_flow(cloud, target, last)

    def fit_price(self, dimension: int, score_price: float) -> float:
        return 2e8 + 1.5e7 * dimension

    def pass_price(self, layer: Flow, dimension: int) -> float:
        return 1000 + 50 * dimension + 0.2 * dimension * dimension

    def round_price(self, layer: Flow) -> float:
        return 2 * PLAIN_ROUND

    def is_available(self, call: Call) -> bool:
        is_wanted = self.name in call.named or not call.is_traced  # it doubles that compilation
        return is_wanted and 2 <= call.dimension <= MAX_DIMENSION

    def is_due(self, occasion: Occasion, memory: Memory) -> bool:
        # It knows a tail only from the draws, and would cut a heavy one short.
        return occasion.is_late and occasion.has_scores and not occasion.has_heavy_tail

    def remember(self, memory: Memory, layer: Layer, was_in_use: bool) -> Memory:
        # One that is not taken starts from blank again, since the layers outside it change.
        return memory._replace(num_rounds=memory.num_rounds + 1 if was_in_use else 1)


class Weights(NamedTuple):
    """The flow's trained fields, for all blocks or for one. The inverses stand for the matrices."""

    hidden_weights: Array
    hidden_biases: Array
    output_weights: Array
    offsets: Array
    inverses: Array


def blank(like: Array) -> Flow:
    xp, dimension = namespace(like), len(like)
    size, width = dimension // 2, min(_MOST_HIDDEN, 4 * dimension)
    generator, eye = np.random.default_rng(0), np.tile(np.eye(dimension), (_NUM_BLOCKS, 1, 1))
    fields = (
        generator.normal(0, 0.6 / max(size, 1) ** 0.5, (_NUM_BLOCKS, size, width)),
        generator.normal(0, 0.5, (_NUM_BLOCKS, width)),
        np.zeros((_NUM_BLOCKS, width, 2 * (dimension - size))),
        eye,
        np.zeros((_NUM_BLOCKS, dimension)),
        eye,
        0,
    )
    return Flow(*(xp.asarray(field, like.dtype) for field in fields))


def _whitening(cloud: Cloud, flow: Flow) -> Flow:
    """A blank flow made to whiten the cloud, with each block's halves chosen anew."""
    xp, dimension = namespace(cloud), cloud.draws.shape[1]
    loc, diagonal = affine.fit_diagonal(cloud)
    scale: Any
    loc, scale = affine.fit_dense(cloud, loc, diagonal)
    relative = scale.matrix / diagonal[:, None]
    # The symmetric root keeps each coordinate most like itself, and a funnel's are special.
    vectors, values, _ = xp.linalg.svd(xp.where(xp.isfinite(relative), relative, 0))
    matrix = matmul(vectors * values, vectors.T) * diagonal
    inverse = matmul(vectors / values, vectors.T) / diagonal[:, None]
    w, scores = matmul(cloud.draws - loc, inverse), matmul(cloud.scores, matrix.T)
    size = xp.sqrt(xp.abs(w).mean() / xp.abs(scores).mean())
    # The scores of parents are the least normal, and they go first, to move the others.
    order = xp.argsort(-xp.abs(w / size + scores * size).mean(axis=0))
    eye = np.eye(dimension, dtype=loc.dtype)
    swap, riffle = eye[:, ::-1], np.concatenate([eye[:, ::2], eye[:, 1::2]], axis=1)
    turns = [swap if index % 2 == 0 else riffle[:, ::-1] for index in range(_NUM_BLOCKS - 1)][::-1]
    inverse = inverse[:, order] / size
    return flow.replace(
        offsets=xp.stack([*flow.offsets[1:], loc]), inverses=xp.stack([*turns, inverse])
    )


def _inward(
    block: Weights, matrix: Array, x: Array, score: Array
) -> tuple[Array, Array, Callable[..., tuple[Array, Array, Weights]]]:
    """Draws and scores inside one block; and the way back for a loss's slopes in them.

    That takes each draw's weight on the log Jacobian too. It returns the slopes outside the
    block, and the gradient of its weights: relative for the inverse, and inside it for the offset.
    """
    xp, (weights, biases, outputs, offset, inverse) = namespace(block, x), block
    size, rest = len(weights), x.shape[1] - len(weights)
    v, g = matmul(x - offset, inverse), matmul(score, matrix.T)
    a, of_b = v[:, :size], g[:, size:]
    hidden, slopes, bends = activation(matmul(a, weights) + biases)
    both = matmul(hidden, outputs)
    (factor, growth), moved = stretch(both[:, rest:]), v[:, size:] - both[:, :rest]
    b, of_stretch = moved / factor, (of_b * moved + 1) * growth
    of_outputs = xp.concatenate([of_b, of_stretch], axis=1)
    of_hidden = matmul(of_outputs, outputs.T)
    of_input = of_hidden * slopes

    def back(in_w: Array, in_score: Array, share: Array) -> tuple[Array, Array, Weights]:
        in_of_a, in_b, in_of_b = in_score[:, :size], in_w[:, size:], in_score[:, size:] * factor
        in_of_input = matmul(in_of_a, weights)
        in_of_hidden = in_of_input * slopes
        in_of_outputs = matmul(in_of_hidden, outputs)
        pull = in_of_outputs[:, rest:] * growth
        in_moved = in_b / factor + pull * of_b
        in_stretch = in_of_b * of_b - in_b * b + share - pull * of_stretch * both[:, rest:]
        in_both = xp.concatenate([-in_moved, in_stretch * growth], axis=1)
        in_input = matmul(in_both, outputs.T) * slopes + in_of_input * of_hidden * bends
        in_v = xp.concatenate([in_w[:, :size] + matmul(in_input, weights.T), in_moved], axis=1)
        in_g = xp.concatenate([in_of_a, in_of_b + in_of_outputs[:, :rest] + pull * moved], axis=1)
        gradient = Weights(
            matmul(in_of_a.T, of_input) + matmul(a.T, in_input),
            in_input.sum(axis=0),
            matmul(in_of_hidden.T, of_outputs) + matmul(hidden.T, in_both),
            -in_v.sum(axis=0),
            matmul(v.T, in_v)
            - matmul(in_g.T, g)
            - share.sum() * xp.eye(len(offset), dtype=v.dtype),
        )
        return matmul(in_v, inverse.T), matmul(in_g, matrix), gradient

    w = xp.concatenate([a, b], axis=1)
    return w, xp.concatenate([g[:, :size] + matmul(of_input, weights.T), of_b * factor], 1), back


def gradient(weights: Weights, matrices: Array, w: Array, scores: Array, masses: Array) -> Weights:
    """That of the loss summed over these draws, in the form that `_inward` gives.

    ``masses`` are the draws' weights in the likelihood.
    """
    xp, ways_back, parts = namespace(weights, w), [], []
    for index in reversed(range(len(matrices))):
        block = Weights(*(field[index] for field in weights))
        w, scores, back = _inward(block, matrices[index], w, scores)
        ways_back.append(back)
    residual = w + scores
    residual = residual / (xp.mean(residual**2, axis=1, keepdims=True) + _FLOOR)
    # A draw that is far out counts as one at the edge of the bulk.
    share = _LIKELIHOOD * masses[:, None] * xp.minimum(1, 2 / xp.mean(w**2, axis=1, keepdims=True))
    in_w, in_scores = residual + share * w, residual
    for back in reversed(ways_back):
        in_w, in_scores, part = back(in_w, in_scores, share)
        parts.append(part)
    return Weights(*map(xp.stack, zip(*parts, strict=True)))


def _trained(flow: Flow, cloud: Cloud, masses: Array) -> Flow:
    xp, (count, dimension) = namespace(flow, cloud), cloud.draws.shape
    outermost = linear.inverse(flow.inverses[-1])
    # Single precision is enough once the outermost mixing has been taken out.
    draws = matmul(cloud.draws - flow.offsets[-1], flow.inverses[-1])
    scores = matmul(cloud.scores, outermost.T)
    draws, scores = (xp.clip(each, -_LARGEST, _LARGEST) for each in (draws, scores))
    eye = xp.eye(dimension, dtype=draws.dtype)
    start = Weights(
        flow.hidden_weights,
        flow.hidden_biases,
        flow.output_weights,
        xp.concatenate([flow.offsets[:-1], 0 * eye[:1]]),
        xp.concatenate([flow.inverses[:-1], eye[None]]),
    )
    start, draws, scores, masses = cast((start, draws, scores, masses), np.float32)
    batches = xp.asarray(np.random.default_rng(count).integers(count, size=(_NUM_STEPS, _BATCH)))
    # Each rate is over the root of the number of terms that its weights are summed in.
    fans = start.hidden_weights.shape[1] / 4, 1 / 4, 2 * start.hidden_biases.shape[1], 1, dimension
    rates = np.concatenate(
        [np.full(w.size, fan**-0.5, np.float32) for w, fan in zip(start, fans, strict=True)]
    )
    edges, (first_state, update) = np.cumsum([w.size for w in start])[:-1], _adam()

    def step(index: Any, carry: Any) -> Any:
        weights, state = carry
        matrices, rows = linear.inverse(weights.inverses), batches[index]
        slopes = gradient(weights, matrices, draws[rows], scores[rows], masses[rows])
        change, state = update(xp.concatenate([slope.ravel() for slope in slopes]), state)
        parts = xp.split(xp.asarray(change) * rates, edges)
        *moves, offsets, turns = (
            part.reshape(w.shape) for part, w in zip(parts, weights, strict=True)
        )
        moves += [matmul(offsets[:, None], matrices)[:, 0], matmul(weights.inverses, turns)]
        return Weights(*(w + move for w, move in zip(weights, moves, strict=True))), state

    if xp is np:
        with _on_the_host():
            carry = functools.reduce(
                lambda c, i: step(i, c), range(_NUM_STEPS), (start, first_state(rates))
            )
    else:
        carry = repeat(_NUM_STEPS, step, (start, first_state(rates)))
    end = cast(carry[0], cloud.draws.dtype)
    offset = flow.offsets[-1] + matmul(end.offsets[-1], outermost)
    inverses = xp.concatenate(
        [end.inverses[:-1], matmul(flow.inverses[-1], end.inverses[-1])[None]]
    )
    return Flow(
        *end[:3],
        linear.inverse(inverses),
        xp.concatenate([end.offsets[:-1], offset[None]]),
        inverses,
        -xp.linalg.slogdet(inverses)[1].sum(),
    )


@functools.cache
def _adam() -> tuple[Any, Any]:
    import optax  # slow to import

    def rate(done: Any) -> Any:  # a short rise and a long fall
        return _RATE * jax.numpy.minimum((done + 1) / 20, 1) * (1 - (done + 1) / _NUM_STEPS)

    optimiser = optax.adam(rate, b2=0.99)
    return jax.jit(optimiser.init), jax.jit(optimiser.update)


def _on_the_host() -> Any:
    """Adam's steps take turns with NumPy's, so they must not wait for an accelerator."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return contextlib.nullcontext()


def _beyond(cloud: Cloud, target: Target, flow: Flow) -> tuple[Cloud, Array]:
    """Each coordinate's extreme draws, carried further out along the flow; and their masses.

    A chain sticks where the flow has strayed from the target, just past the draws that it saw.
    The scores can be read there without waiting for one to go.
    """
    xp, inside = namespace(cloud), cloud.inside(flow)
    w, (count, dimension) = inside.draws, cloud.draws.shape
    order, each = xp.argsort(cloud.draws, axis=0), max(count // (8 * dimension), 1)
    ranks = xp.argsort(order, axis=0).astype(w.dtype) - (count - 1) / 2
    outward = direction_and_length(matmul(ranks.T, w))[0]
    strides = xp.linspace(*_STRIDES, each, dtype=w.dtype)[:, None, None]
    moved = w[order[:each]] - strides * outward, w[order[::-1][:each]] + strides * outward
    moved = xp.concatenate(moved).reshape(-1, dimension)
    x, log_jacobian, _ = flow._expand(moved)
    logdensity, scores = target(x)
    usual = xp.median(inside.logdensity + dot(w, w) / 2)
    masses = xp.exp(xp.minimum(logdensity + log_jacobian + dot(moved, moved) / 2 - usual, 0))
    is_usable = xp.isfinite(logdensity) & xp.all(xp.isfinite(scores), axis=1)
    stand_ins = tuple(each[np.arange(len(x)) % count] for each in cloud[:3])
    x, logdensity, scores = select(is_usable, (x, logdensity, scores), stand_ins)
    return Cloud(x, logdensity, scores, True), xp.where(is_usable, masses, 1)


def fit_flow(cloud: Cloud, target: Target, last: Flow) -> Flow:
    """A round of training. A blank flow first gets one on the draws alone."""
    xp, ones = namespace(cloud), namespace(cloud).ones_like(cloud.logdensity)
    is_blank = ~last.output_weights.any()
    flow = cond(is_blank, lambda: _trained(_whitening(cloud, last), cloud, ones), lambda: last)
    extra, masses = _beyond(cloud, target, flow)
    return _trained(flow, cloud.joined(extra), xp.concatenate([ones, masses]))
