"""A model with discrete unknowns, as one of continuous variables alone."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.checks.finding import Finding, Kind
from stereojax.core.position import listed
from stereojax.inference.described import Described
from stereojax.interop.discrete.dependence import probe
from stereojax.interop.discrete.keys import KEY
from stereojax.interop.discrete.plan import make_plan
from stereojax.interop.discrete.summation import Summation
from stereojax.interop.discrete.unknowns import Support, Unknowns, traceable_with
from stereojax.interop.interface import Interface, Values

_NUM_POINTS = 16  # positions at which the terms are probed
_DOUBLINGS = 31  # of the step by which an impossible start is moved


def made_continuous(
    joint: Interface, supports: Mapping[str, Support], starts: Values | None, remedy: str
) -> tuple[Interface, Values | None]:
    """The interface to sample, and the stacked ``starts`` as its positions.

    Args:
        joint: its positions hold the unknowns as floats, under their own names, and its log density
            is a list of arrays whose entries add up.
        supports: of the unknowns.
        starts: positions of ``joint``, if the user gave any.
        remedy: a sentence, for entries that depend on one another too much.
    """
    if not supports:
        return joint, starts
    unknowns = Unknowns.of(supports, joint.start, jnp.result_type(*jax.tree.leaves(joint.start)))
    continuous = {leaf: x for leaf, x in joint.start.items() if leaf not in supports}
    first = unknowns.flat(joint.start).clip(unknowns.low, unknowns.high)

    @functools.cache
    def terms(direct: frozenset[str]) -> Any:
        logdensity = joint.describe(direct).logdensity
        return jax.jit(lambda position, z: logdensity(position | unknowns.layout.unflatten(z)))

    with traceable_with(unknowns.names):
        changes = probe(terms(frozenset()), unknowns, [(x, first) for x in _around(continuous)])
    space = _Space(Summation.of(unknowns, make_plan(unknowns, changes, remedy)), tuple(continuous))
    own = {name: leaf for name, leaf in joint.leaves.items() if name not in supports}
    stand_ins = {name: leaf for name, (leaf, _) in space.leaves.items()}

    def describe(direct: Collection[str]) -> Described:
        whole = joint.describe(direct)

        def findings(draws: Any, positions: Values) -> list[Finding]:
            rows = range(min(len(jax.tree.leaves(positions)[0]), _NUM_POINTS))
            points = [space.point({k: x[row] for k, x in positions.items()}) for row in rows]
            seen = changes.joined(probe(terms(frozenset(direct)), unknowns, points))
            text = (
                f"The sum over {listed(unknowns.names)} may be wrong: near the draws the model "
                f"ties entries together that were independent near its start. {remedy}"
            )
            return [Finding(Kind.OTHER, text)] * (not space.summation.plan.allows(unknowns, seen))

        def verify(position: Values) -> None:
            if whole.verify:
                x, z = space.point(position)
                whole.verify(x | unknowns.layout.unflatten(z))

        return whole._replace(
            logdensity=lambda position: space.logdensity(whole.logdensity, position),
            constrain=lambda position: whole.constrain(space.drawn(whole.logdensity, position)),  # type: ignore[misc]
            parameters=tuple(own),
            labels={**whole.labels, **{leaf: name for name, leaf in stand_ins.items()}},
            prior=whole.prior and (lambda *given: space.positions(whole.prior(*given))),  # type: ignore[misc]
            verify=verify,
            findings=findings,
        )

    def unconstrain(values: Values) -> Values:
        return space.position(joint.unconstrain(unknowns.layout.unflatten(first) | values))

    def has_interval(name: str) -> bool:
        if name in supports:
            raise ValueError(f"bounds and period cannot apply to {name}, which is discrete")
        return joint.has_interval(name)

    start = space.possible(joint.describe(()).logdensity, continuous, first)
    interface = joint._replace(
        leaves=own | stand_ins,
        start=start,
        describe=describe,
        unconstrain=unconstrain,
        has_interval=has_interval,
    )
    return interface, (starts and space.positions(starts)) or None


def _around(start: Values) -> list[Values]:
    """From the start itself to as far as chains are dispersed."""
    generator = np.random.default_rng(0)

    def moved(radius: float, x: Any) -> np.ndarray:
        return (np.asarray(x) + generator.uniform(-radius, radius, x.shape)).astype(x.dtype)

    radii = np.linspace(0, 2, _NUM_POINTS)
    return [jax.tree.map(functools.partial(moved, radius), start) for radius in radii]


class _Space(NamedTuple):
    """The positions that are sampled: the continuous leaves, and a leaf for each stand-in."""

    summation: Summation
    continuous: tuple[str, ...]

    @property
    def leaves(self) -> dict[str, tuple[str, np.ndarray]]:
        """For each variable that has stand-ins, their leaf and their places among all of them."""
        unknowns, entries = self.summation.unknowns, self.summation.stand_ins.entries
        found = {}
        for number, (name, shape) in enumerate(
            zip(unknowns.names, unknowns.layout.shapes, strict=True)
        ):
            if len(places := np.flatnonzero(unknowns.variable[entries] == number)):
                is_whole = len(places) == np.prod(shape)
                found[name] = f"{name}_stand_in__", places.reshape(shape if is_whole else -1)
        return found

    def position(self, whole: Values) -> Values:
        """For one that holds the unknowns' values."""
        unknowns, stand_ins = self.summation.unknowns, self.summation.stand_ins
        position = {leaf: whole[leaf] for leaf in self.continuous}
        if self.leaves:
            u = stand_ins.inverse(
                unknowns.flat(whole)[stand_ins.entries].astype(unknowns.low.dtype)
            )
            position |= {leaf: u[places] for leaf, places in self.leaves.values()}
        return position

    def positions(self, stacked: Values) -> Values:
        return jax.device_get(jax.jit(jax.vmap(self.position))(stacked))

    def _parts(self, logdensity: Any, position: Values) -> tuple[Values, Callable[..., Any], Any]:
        """The continuous leaves, the terms as a function of the unknowns, and the stand-ins."""
        x, layout = (
            {leaf: position[leaf] for leaf in self.continuous},
            self.summation.unknowns.layout,
        )
        u = [jnp.ravel(position[leaf]) for leaf, _ in self.leaves.values()]
        return x, lambda z: logdensity(x | layout.unflatten(z)), u and jnp.concatenate(u)

    def logdensity(self, logdensity: Any, position: Values) -> Array:
        return self.summation.logdensity(*self._parts(logdensity, position)[1:])

    def drawn(self, logdensity: Any, position: Values) -> Values:
        """With the unknowns' values in place of the stand-ins."""
        x, terms, u = self._parts(logdensity, position)
        own, other = jax.random.split(position[KEY])
        z = self.summation.draw(own, terms, u)
        return x | self.summation.unknowns.layout.unflatten(z) | {KEY: other}

    def point(self, position: Values) -> tuple[Values, np.ndarray]:
        """The continuous leaves, and some values of the unknowns that lie by their stand-ins."""
        unknowns, stand_ins = self.summation.unknowns, self.summation.stand_ins
        (x, _, u), z = self._parts(None, position), unknowns.low.copy()
        if self.leaves:
            z[stand_ins.entries] = np.round(jax.jit(stand_ins.forward)(u)[0])
        return x, z.clip(unknowns.low, unknowns.high)

    def possible(self, logdensity: Any, continuous: Values, first: np.ndarray) -> Values:
        """A start. Stand-ins that the data rule out, as a total under its part, are moved."""
        unknowns, groups = self.summation.unknowns, self.summation.plan.groups

        @jax.jit
        def tried(z: Array) -> tuple[Values, Array]:
            position = self.position(continuous | unknowns.layout.unflatten(z))
            _, table, rest = self.summation.table(*self._parts(logdensity, position)[1:])
            return position, jnp.append(table.max(axis=0), rest) > -jnp.inf

        if not self.leaves:
            return self.position(continuous)
        z, steps = first, np.outer(2.0 ** np.arange(_DOUBLINGS), [1, -1]).ravel()
        for step in steps.astype(first.dtype):
            position, is_possible = jax.device_get(tried(z))
            if is_possible[groups].all():
                return position
            z = np.where(is_possible[groups], z, (first + step).clip(unknowns.low, unknowns.high))
        return jax.device_get(
            tried(first)[0]
        )  # the chains' dispersal may find one, or else says so
