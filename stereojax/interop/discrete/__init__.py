"""A model with discrete unknowns, as one of continuous variables alone."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.core.position import listed
from stereojax.inference.described import Described
from stereojax.interop.discrete.dependence import probe
from stereojax.interop.discrete.plan import make_plan
from stereojax.interop.discrete.space import Space
from stereojax.interop.discrete.summation import Summation
from stereojax.interop.discrete.unknowns import Support, Unknowns, traceable_with
from stereojax.interop.interface import Interface, Values

_NUM_POINTS = 16  # positions at which the terms are probed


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
    space = Space(Summation.of(unknowns, make_plan(unknowns, changes, remedy)), tuple(continuous))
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
