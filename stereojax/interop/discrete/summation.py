"""Sum discrete unknowns out of a log density, and draw them again given a position."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.interop.discrete.plan import Plan
from stereojax.interop.discrete.stand_ins import StandIns
from stereojax.interop.discrete.unknowns import Unknowns

Terms = Callable[[Array], Sequence[Array]]  # the unknowns' values -> arrays whose entries add up


class Summation(NamedTuple):
    unknowns: Unknowns
    plan: Plan
    digits: np.ndarray  # of the plan
    stand_ins: StandIns

    @classmethod
    def of(cls, unknowns: Unknowns, plan: Plan) -> "Summation":
        entries = np.flatnonzero(plan.widths < unknowns.counts)
        parts = (each[entries] for each in (unknowns.low, unknowns.high, plan.widths))
        return cls(unknowns, plan, plan.digits(), StandIns(entries, *parts))

    def logdensity(self, terms: Terms, u: Array) -> Array:
        """Of the continuous variables, with the stand-ins' coordinates ``u``."""
        values, table, rest = self.table(terms, u)
        if self.plan.has_zeros and table.size:
            # A state of no density has no weight, but its gradient may be NaN and spoil the sum.
            # So the terms are differentiated with a possible state in its place.
            is_possible, groups = table > -jnp.inf, self.plan.groups.clip(0)
            values = jnp.where(is_possible[:, groups], values, self._at(values, table.argmax(0)))
            _, table, rest = self.table(terms, u, values)
            table = jnp.where(is_possible, table, -jnp.inf)
        return rest + (jax.nn.logsumexp(table, axis=0).sum() if table.size else 0)

    def draw(self, key: Array, terms: Terms, u: Array) -> Array:
        """The unknowns' values, from their exact conditional law."""
        values, table, _ = self.table(terms, u)
        if not table.size:
            return values[0]
        return self._at(values, jax.random.categorical(key, table, axis=0))

    def _at(self, values: Array, states: Array) -> Array:
        """With each group in its own state."""
        return jnp.take_along_axis(values, states[self.plan.groups.clip(0)][None], axis=0)[0]

    def table(self, terms: Terms, u: Array, values: Any = None) -> tuple[Array, Array, Array]:
        """The values (state, entry), each group's log density (state, group), and all the rest."""
        plan, entries, low = self.plan, self.stand_ins.entries, self.unknowns.low
        listed, log_jacobian, weights = jnp.asarray(low + self.digits.astype(low.dtype)), 0.0, []
        if len(entries):
            x, log_jacobian = self.stand_ins.forward(u)  # type: ignore[assignment]
            numbers, logs = self.stand_ins.nearest(x, self.digits[:, entries])
            listed, weights = listed.at[:, entries].set(numbers), [logs]
        values = listed if values is None else values
        parts = [each.reshape(len(values), -1) for each in (*jax.vmap(terms)(values), *weights)]
        ends = np.cumsum([each.shape[1] for each in parts])
        owners = np.split(np.append(plan.owners, plan.groups[entries]), ends[:-1])
        table = jnp.where(np.arange(len(values))[:, None] < plan.states, 0, -jnp.inf)
        rest = jnp.asarray(log_jacobian, low.dtype)
        for part, own in zip(parts, owners, strict=True):
            if (own < 0).any():
                rest += part[0].sum() if (own < 0).all() else part[0, own < 0].sum()
            if (own >= 0).any():
                table += _by_group(part, own, table.shape[1])
        return values, jnp.where(jnp.isnan(table), -jnp.inf, table), rest


def _by_group(part: Array, owners: np.ndarray, count: int) -> Array:
    """Most terms come in equal runs, which need no scatter."""
    if np.array_equal(owners, np.repeat(np.arange(count), len(owners) // count)):
        return part.reshape(len(part), count, -1).sum(axis=2)
    return jax.ops.segment_sum(part.T, owners, count).T  # which drops those of -1
