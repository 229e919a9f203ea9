"""Train the numbers of a user's layers with optax."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.core.blas import users_code
from stereojax.core.precision import full_precision
from stereojax.core.staging import namespace, repeat, to_host
from stereojax.density.cloud import Cloud
from stereojax.geometry.layer import Layer, image_of, preimage_of

_NUM_DRAWS = 512
_NUM_STEPS = 150  # in each window, from where the last one ended


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def is_trainable(layers: tuple[Layer, ...]) -> bool:
    return any(each.learning_rate and any(map(_is_float, jax.tree.leaves(each))) for each in layers)


@users_code()
def train(layers: tuple[Layer, ...], cloud: Cloud) -> tuple[Layer, ...]:
    """Layers inside which the cloud is nearer to independent Gaussians, of any size and place."""
    # Every window has the same number of rows here, so that one program serves them all.
    rows = namespace(cloud).arange(_NUM_DRAWS) * len(cloud.draws) // _NUM_DRAWS
    fixed = Cloud(cloud.draws[rows], cloud.logdensity[rows], cloud.scores[rows], cloud.has_scores)
    return jax.tree.map(
        lambda new, old: new.astype(old.dtype), to_host(_train(layers, fixed)), layers
    )


def _loss(layers: tuple[Layer, ...], cloud: Cloud) -> Array:
    """A robust Fisher divergence, which asks nothing of mixing; without scores, the likelihood."""
    w = preimage_of(layers, cloud.draws)
    image = image_of(layers, w)
    scores = jnp.where(cloud.has_scores, image.pull_back(cloud.scores), -w)
    tiny = jnp.finfo(w.dtype).tiny ** 0.5
    w, scores = w - w.mean(axis=0), scores - scores.mean(axis=0)
    spread, score_spread = (jnp.abs(each).mean(axis=0) + tiny for each in (w, scores))
    scale = jnp.sqrt(spread / score_spread)
    divergence = jnp.log1p((w / scale + scale * scores) ** 2).mean(axis=0).sum()
    return jnp.where(
        cloud.has_scores, divergence, image.log_jacobian.mean() + jnp.log(spread).sum()
    )


@jax.jit
@full_precision()
def _train(layers: tuple[Layer, ...], cloud: Cloud) -> tuple[Layer, ...]:
    import optax  # slow to import, and only a trainable layer needs it

    structure: Any
    leaves, structure = jax.tree.flatten(layers)
    rates = [layer.learning_rate for layer in layers for _ in jax.tree.leaves(layer)]
    start = {i: leaf for i, leaf in enumerate(leaves) if rates[i] and _is_float(leaf)}

    def rebuilt(numbers: dict[int, Array]) -> tuple[Layer, ...]:
        return structure.unflatten([numbers.get(i, leaf) for i, leaf in enumerate(leaves)])

    optimiser = optax.chain(
        optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(1, _NUM_STEPS))
    )

    def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        numbers, state = carry
        gradient = jax.grad(lambda numbers: _loss(rebuilt(numbers), cloud))(numbers)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(numbers, {i: rates[i] * u for i, u in updates.items()}), state

    return rebuilt(repeat(_NUM_STEPS, step, (start, optimiser.init(start)))[0])
