"""Moves within and between several spheres (Wang, Jones and Meng's Warp-U, arXiv 1609.07690).

The chain is on pairs (k, z). Against the law that takes sphere k with probability w_k and then z
uniformly, their density is π / q at the point where z lands. So that point follows π, whatever
the weights, and a jump to another sphere costs only the change in π / q.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.position import Layout, Position
from stereojax.core.pytree import select
from stereojax.core.staging import namespace
from stereojax.density.flat import FlatDensity, LogDensity, as_pytree, finite_or_impossible
from stereojax.geometry.layer import Image
from stereojax.geometry.mixture import Mixture, log_sum
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import Info, Kernel, State, noise, state_at
from stereojax.kernels.metropolis import accept
from stereojax.kernels.sss import SSS, Search, sss


def _pick(log_weights: Array, uniform: Array) -> Array:
    below = jnp.cumsum(jax.nn.softmax(log_weights))[:-1]
    return jnp.sum(below < uniform).astype(jnp.int32)


def _on_sphere(kernel: Any, mode: Array, point: Array, like: Position, x: Any = None) -> State:
    """The state at a point of one sphere, for one evaluation. ``x`` is its exact image."""
    mixture, density = kernel.mixture, FlatDensity.of(kernel.logdensity, like)
    landed, log_jacobian = mixture.through(mode, lambda projection: projection._image(point)[:2])
    x = landed if x is None else x
    value, score = density.with_score(x) if kernel.uses_gradient else (density(x), None)

    def pull_back(score: Array) -> Array:
        return mixture.through(mode, lambda projection: projection._image(point).pull_back(score))

    image = Image(x, log_jacobian, pull_back)
    state = state_at(Layout.of(like).unflatten(x), value, score, point, image)
    total = finite_or_impossible(value + mixture.log_volume_from(mode, x, log_jacobian))
    return state.replace(point_logdensity=total, mode=mode)


def _first_state(kernel: Any, key: Array, position: Position) -> State:
    x = Layout.of(position).flatten(position)
    mode = _pick(kernel.mixture.log_terms(x), jax.random.uniform(key))
    point = kernel.mixture.through(mode, lambda projection: projection._preimage(x))
    return _on_sphere(kernel, mode, point, position, x)


def states_in_modes(mixture: Mixture, x: Any, logdensity: Any, score: Any) -> State:
    """On the host, the states of chains whose values are known, each on its likeliest sphere."""
    terms = mixture.log_terms(x)
    modes, states = terms.argmax(axis=1).astype(np.int32), None
    for mode in np.unique(modes):
        point = (projection := mixture[mode])._preimage(x)
        there = state_at(x, logdensity, score, point, projection._image(point))
        states = there if states is None else select(modes == mode, there, states)
    total = finite_or_impossible(logdensity - log_sum(terms))
    return states.replace(point_logdensity=total, mode=modes)  # type: ignore[union-attr]


class WarpUSlice(SSS):
    """One slice, and on it: uniform tries on any sphere; or else a jump, and a great circle."""

    mixture: Mixture

    num_uniforms = 4

    def _first_state(self, key: Array, position: Position) -> State:
        return _first_state(self, key, position)

    def _tick(self, normals: Array, uniforms: Array, work: Search) -> Search:
        origin, turn = work.origin, work.num_evaluations - self.uniform_tries
        point, aimed = self._aim(normals, work, turn - 1)
        mode = jnp.where(turn > 0, origin.mode, _pick(self.mixture.log_weights, uniforms[3]))
        point = jnp.where(turn == 0, origin.point, point)
        candidate = _on_sphere(self, mode, point, origin.position)
        work = self._judge(uniforms, aimed, candidate, turn > 0)
        # Whether a jump fails depends on the origin, so the circle follows it either way.
        rise = candidate.point_logdensity - origin.point_logdensity
        jumped = work._replace(origin=candidate, drop=work.drop - rise, found=jnp.array(False))
        return select(work.found & (turn == 0), jumped, work)

    def _finish(self, work: Search, state: State) -> tuple[State, Info]:
        return super()._finish(work, work.origin)


class WarpU(Kernel):
    """A jump, and then a step of another kernel on the sphere where it ended.

    That kernel sees π alone. The change in its sphere's share is put to a second accept step, so
    a trajectory pays nothing for the other spheres.
    """

    mixture: Mixture
    local: Kernel

    @property
    def uses_gradient(self) -> bool:  # type: ignore[override]
        return self.local.uses_gradient

    def _first_state(self, key: Array, position: Position) -> State:
        for_mode, for_launch = jax.random.split(key)
        state = _first_state(self, for_mode, position)
        return self._launch(for_launch, state)

    def _launch(self, key: Array, state: State) -> State:
        return self.local._launch(key, state)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        own, for_local = jax.random.split(validate.typed_key(key))
        _, (choice, for_jump, for_share) = noise(own, state.point[:0], 3)
        mode = _pick(self.mixture.log_weights, choice)
        there = _on_sphere(self, mode, state.point, state.position)
        there = there.replace(velocity=state.velocity, horizon=state.horizon)
        here, _ = accept(for_jump, state, there)

        def within(projection: Projection) -> _Moved:
            before = here.logdensity + projection._image(here.point).log_jacobian
            alone = here.replace(point_logdensity=before, mode=None)
            kernel = self.local.replace(logdensity=self.logdensity, projection=projection)
            moved, info = kernel.step(for_local, alone)
            return _Moved(moved, info, before, projection._image(moved.point).log_jacobian)

        moved, info, before, log_jacobian = self.mixture.through(here.mode, within)
        x = Layout.of(moved.position).flatten(moved.position)
        log_volume = self.mixture.log_volume_from(here.mode, x, log_jacobian)
        total = finite_or_impossible(moved.logdensity + log_volume)
        log_ratio = (total - here.point_logdensity) - (moved.point_logdensity - before)
        # A bouncy particle is reversible only with its velocity turned round.
        back = here if here.velocity is None else here.replace(velocity=-here.velocity)
        moved = moved.replace(point_logdensity=total, mode=here.mode)
        end, second = accept(for_share, back, moved, log_ratio)
        if info.is_accepted is not None:
            has_moved = (info.is_accepted & second.is_accepted) | (end.mode != state.mode)
            info = info.replace(is_accepted=has_moved)
        return end, info.replace(num_evaluations=info.num_evaluations + 1)


class _Moved(NamedTuple):
    state: State
    info: Info
    before: Array  # the log density on the one sphere
    log_jacobian: Array  # after


def across(mixture: Mixture, local: Kernel) -> Kernel:
    """``local``, on every sphere of a mixture. Its own projection stands for them all."""
    if type(local) is SSS:
        return WarpUSlice(local.logdensity, local.projection, local.uniform_tries, mixture)
    bare = local.replace(logdensity=None, projection=None)
    return WarpU(local.logdensity, local.projection, mixture, bare)


def warp_u(
    logdensity: LogDensity,
    projections: Sequence[Projection],
    weights: ArrayLike | None = None,
    *,
    local: Kernel | None = None,
) -> Kernel:
    """Sample several modes, with one sphere for each. ``state.mode`` says which a chain is on.

    A jump keeps the point on the sphere and changes the sphere. It is nearly always accepted
    where each projection fits its mode and the weights are right. Wrong ones cost only speed.

    Args:
        logdensity: position -> scalar, up to a constant.
        projections: a `Projection` for each mode.
        weights: positive, and about proportional to the modes' masses; equal by default.
        local: the kernel that moves within a sphere, such as ``sj.shmc(logdensity, 0.1, 5)``; its
            own density and projection are not used. The default is `sss` with two uniform tries,
            which here choose their sphere too.

    >>> two = lambda x: jnp.logaddexp(-jnp.sum((x - 9) ** 2), -jnp.sum((x + 9) ** 2))
    >>> kernel = sj.warp_u(two, [sj.Projection(loc=9.0), sj.Projection(loc=-9.0)])
    >>> keys = jax.random.split(jax.random.key(0), 4)
    >>> states = jax.vmap(kernel.init)(keys, jnp.full((4, 3), 9.0))
    >>> round(float(sj.run(jax.random.key(1), kernel, states, 1000)[1].mode.mean()), 1)
    0.5
    """
    is_list = isinstance(projections, Sequence) and len(projections) > 0
    if not is_list or not all(isinstance(each, Projection) for each in projections):
        raise TypeError(f"projections must be a list of Projection objects, got {projections!r}")
    given = np.ones(len(projections)) if weights is None else weights
    shares = validate.real_array("weights", given, 1, positive=True)
    if len(shares) != len(projections):
        raise ValueError(
            f"weights must have an entry for each of {len(projections)} projections, got "
            f"{len(shares)}"
        )
    local = sss(logdensity, uniform_tries=2) if local is None else local
    if not isinstance(local, Kernel) or local.projection is None or hasattr(local, "mixture"):
        raise TypeError(
            f"local must be a kernel on one sphere, such as sj.shmc(...), got {local!r}"
        )
    mixture = Mixture.of(projections, namespace(shares).log(shares))
    return across(
        mixture, local.replace(logdensity=as_pytree(logdensity), projection=projections[0])
    )
