"""Stereographic multiple-try Metropolis (Wang and Yang, arXiv 2505.12487)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import static
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import Info, Kernel, State, as_count, noise
from stereojax.kernels.metropolis import accept
from stereojax.kernels.sps import propose

_POWERS = {"global": 1.0, "local": 0.5}


class SMTM(Kernel):
    step_size: Array
    num_tries: int = static()
    power: float = static()  # a try's weight is its density to this power

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        num_evaluations = 2 * self.num_tries - 1
        like = jnp.broadcast_to(state.point, (num_evaluations, len(state.point)))
        normals, (choice, uniform) = noise(key, like, 2)

        def around(centre: Array, normals: Array) -> State:
            points = jax.vmap(propose, (None, 0, None))(centre, normals, self.step_size)
            return jax.vmap(self._evaluate, (0, None))(points, state.position)

        tries = around(state.point, normals[: self.num_tries])
        weights = self.power * tries.point_logdensity
        cumulative = jnp.cumsum(jax.nn.softmax(weights))
        index = jnp.sum(cumulative < choice * cumulative[-1])
        proposal = jax.tree.map(lambda leaf: leaf[index], tries)

        references = around(proposal.point, normals[self.num_tries :]).point_logdensity
        back_weights = self.power * jnp.append(references, state.point_logdensity)
        gain = proposal.point_logdensity - state.point_logdensity
        log_ratio = jax.nn.logsumexp(weights) - jax.nn.logsumexp(back_weights)
        if self.power != 1:
            log_ratio += (1 - self.power) * gain
        state, info = accept(uniform, state, proposal, log_ratio)
        num_nonfinite = jnp.sum(jnp.isinf(weights)) + jnp.sum(jnp.isinf(references))
        return state, info.replace(
            num_evaluations=as_count(num_evaluations), num_nonfinite=as_count(num_nonfinite)
        )


def smtm(
    logdensity: LogDensity,
    step_size: ArrayLike,
    num_tries: int,
    radius: ArrayLike | None = None,
    *,
    weights: str = "local",
    projection: Projection | None = None,
) -> Kernel:
    """Choose among several SPS proposals. A step makes ``2 * num_tries - 1`` evaluations.

    They come in two batches, which suits a device with room to spare.

    Args:
        logdensity: position -> scalar, up to a constant.
        step_size: the paper's h, as for `sps`.
        num_tries: proposals a step; 1 is SPS.
        radius: the paper's R; ``None`` is sqrt(d).
        weights: ``"local"`` weighs a try by the root of its density, which is safer far from
            the bulk; ``"global"`` by the density itself.
        projection: a whole `Projection`, in place of ``radius``.

    >>> kernel = sj.smtm(lambda x: -0.5 * jnp.sum(x**2), step_size=0.5, num_tries=4)
    >>> state = kernel.init(jax.random.key(0), jnp.ones(10))
    >>> int(kernel.step(jax.random.key(1), state)[1].num_evaluations)
    7
    """
    return SMTM(
        as_pytree(logdensity),
        resolve(projection, radius=radius),
        validate.positive("step_size", step_size),
        validate.count("num_tries", num_tries),
        _POWERS[validate.one_of("weights", weights, _POWERS)],
    )
