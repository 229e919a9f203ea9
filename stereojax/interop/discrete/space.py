"""The positions that are sampled: the continuous leaves, and a leaf for each stand-in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.interop.discrete.keys import KEY
from stereojax.interop.discrete.summation import Summation
from stereojax.interop.interface import Values

_DOUBLINGS = 31  # of the step by which an impossible start is moved


class Space(NamedTuple):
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
        x = {leaf: position[leaf] for leaf in self.continuous}
        layout = self.summation.unknowns.layout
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
        # The chains' dispersal may still find one, or else says that there is none.
        return jax.device_get(tried(first)[0])
