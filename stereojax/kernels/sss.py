"""The stereographic slice sampler (Bell, Łatuszyński and Roberts, arXiv 2408.11780)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import select
from stereojax.core.staging import is_traced, namespace
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import Info, LoopKernel, State, as_count

MAX_EVALUATIONS = 100  # by then the bracket is some 1e-20 wide


class Bracket(NamedTuple):
    """Angles along a great circle, from the origin. It takes any leading axes, in NumPy or JAX."""

    low: Array
    high: Array
    angle: Array  # of the next candidate

    @classmethod
    def whole(cls, uniform: Array) -> "Bracket":
        angle = 2 * math.pi * uniform
        return cls(angle - 2 * math.pi, angle, angle)

    def shrunk(self, uniform: Array) -> "Bracket":
        """After a candidate that lay outside the slice."""
        xp, (low, high, angle) = namespace(self), self
        low, high = xp.where(angle < 0, angle, low), xp.where(angle < 0, high, angle)
        return Bracket(low, high, low + (high - low) * uniform)


def heading(origin: Array, normals: Array) -> Array:
    """The direction of a random great circle."""
    return sphere.normalise(sphere.tangent(origin, normals))


def turned(origin: Array, direction: Array, angle: Array) -> Array:
    xp = namespace(origin, angle)
    return xp.cos(angle)[..., None] * origin + xp.sin(angle)[..., None] * direction


class Search(NamedTuple):
    origin: State
    direction: Array
    drop: Array  # the slice lies this far below the origin's log density
    bracket: Bracket
    candidate: State
    found: Array
    num_evaluations: Array
    num_nonfinite: Array

    @property
    def done(self) -> Array:
        return self.found | (self.num_evaluations >= MAX_EVALUATIONS)


class SSS(LoopKernel):
    uniform_tries: Array

    num_uniforms = 3

    def _begin(self, normals: Array, uniforms: Array, state: State) -> Search:
        height, turn = uniforms[:2]
        return Search(
            origin=state,
            direction=jnp.zeros_like(normals),
            drop=jnp.log(height),
            bracket=Bracket.whole(turn),
            candidate=state,
            found=jnp.array(False),
            num_evaluations=as_count(0),
            num_nonfinite=as_count(0),
        )

    def _tick(self, normals: Array, uniforms: Array, work: Search) -> Search:
        # Whether a uniform try fails does not depend on the origin, so any valid move may follow.
        turn = work.num_evaluations - self.uniform_tries
        point, work = self._aim(normals, work, turn)
        return self._judge(uniforms, work, self._evaluate(point, work.origin.position), turn >= 0)

    def _aim(self, normals: Array, work: Search, turn: Array) -> tuple[Array, Search]:
        """The next point: uniform before turn 0, which draws the circle, and then on that."""
        origin = work.origin.point
        direction = jnp.where(turn == 0, heading(origin, normals), work.direction)
        on_circle = turned(origin, direction, work.bracket.angle)
        point = sphere.normalise(jnp.where(turn >= 0, on_circle, normals))
        return point, work._replace(direction=direction)

    def _judge(self, uniforms: Array, work: Search, candidate: State, on_circle: Array) -> Search:
        return work._replace(
            bracket=select(on_circle, work.bracket.shrunk(uniforms[2]), work.bracket),
            candidate=candidate,
            found=candidate.point_logdensity - work.origin.point_logdensity > work.drop,
            num_evaluations=work.num_evaluations + 1,
            num_nonfinite=work.num_nonfinite + (candidate.point_logdensity == -jnp.inf),
        )

    def _finish(self, work: Search, state: State) -> tuple[State, Info]:
        info = slice_info(work.num_evaluations, work.num_nonfinite, work.found, work.drop.dtype)
        return select(work.found, work.candidate, state), info


def slice_info(num_evaluations: Any, num_nonfinite: Any, found: Any, dtype: Any) -> Info:
    return Info(num_evaluations, num_nonfinite, found.astype(dtype), found, reached_limit=~found)


def sss(
    logdensity: LogDensity,
    radius: ArrayLike | None = None,
    *,
    uniform_tries: ArrayLike = 0,
    projection: Projection | None = None,
) -> LoopKernel:
    """Slice sampling along a random great circle. It needs no gradient and no step size.

    A bracket of the whole circle shrinks toward the current point until a candidate lies on the
    slice. After 100 candidates the chain stays where it is and sets ``info.reached_limit``.

    Args:
        logdensity: position -> scalar, up to a constant; -inf outside the support.
        radius: the paper's R; ``None`` is sqrt(d).
        uniform_tries: how many of the candidates come first, from the whole sphere. One that
            lies on the slice owes nothing else to the current point, so they pay when the
            projection fits. It may be traced.
        projection: a whole `Projection`, in place of ``radius``.

    >>> kernel = sj.sss(lambda x: jnp.where(jnp.all(x > 0), -jnp.sum(x), -jnp.inf))
    >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0), jnp.ones(3)))
    >>> bool(info.is_accepted & jnp.all(state.position > 0))
    True
    """
    if not is_traced(uniform_tries):
        uniform_tries = validate.count("uniform_tries", uniform_tries, 0)
        if uniform_tries > MAX_EVALUATIONS // 2:
            raise ValueError(
                f"uniform_tries must be at most {MAX_EVALUATIONS // 2}, got {uniform_tries}"
            )
    return SSS(as_pytree(logdensity), resolve(projection, radius=radius), uniform_tries)  # type: ignore[arg-type]
