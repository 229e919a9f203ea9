"""The checks that run inside a program. They give numbers, which the host can put into words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.checks import diagnosis, mixing, narrows
from stereojax.checks.finding import Finding, Kind
from stereojax.checks.indicators import indicator_mixing
from stereojax.core.staging import namespace
from stereojax.geometry.scale import matmul
from stereojax.kernels.base import Info
from stereojax.numerics.quantiles import quantiles
from stereojax.probe.far_points import all_but_largest

_SORTED = 1024  # draws, whose quantiles need only be near the true ones
_CUTS = np.array([narrows.EDGE, 1 - narrows.EDGE, *mixing.LEVELS])
_MOST_UNSEEN = 0.03  # of the mass: three times what lies above the level of `unseen_mass`
# Of the usual acceptance. Steps that shorten themselves keep about half of it at a neck's mouth,
# and here no probe of the density can show that the neck was missed.
_BLOCKED = 0.6


class Edge(NamedTuple):
    """The end of a parameter's range from which HMC does worst."""

    alarm: Any
    column: Any
    side: Any
    acceptance: Any
    divergences: Any
    usual_acceptance: Any


class Measures(NamedTuple):
    """Of one run. Its columns are the parameters, and then the log density."""

    r_hat: Any
    ess: Any
    has_start: Any
    tail_index: Any
    rounding: Any
    num_divergent: Any
    num_cut_short: Any  # steps that reached a limit, or met a wall that SBPS cannot handle
    edge: Edge
    unseen: Any = 0.0  # the mass that independent points found, and the draws lack


def spread_out(values: Array, most: int) -> Array:
    """Some of the rows of (chain, draw, ...), evenly spaced."""
    rows = values.reshape(-1, *values.shape[2:])
    return rows[np.arange(count := min(most, len(rows))) * len(rows) // count]


def measure(x: Array, logdensity: Array, info: Info, tail_index: Array) -> Measures:
    values = jnp.dstack([x, logdensity])
    cuts = quantiles(spread_out(values, _SORTED), _CUTS)
    r_hat, ess = indicator_mixing(values, cuts[2:])
    # A parameter that hardly changes is stuck, but the log density may well be flat.
    is_parameter = jnp.arange(len(ess)) < x.shape[2]
    r_hat = jnp.where(jnp.isnan(r_hat), jnp.where(is_parameter, jnp.inf, 1), r_hat)
    ess = jnp.where(jnp.isnan(ess), jnp.where(is_parameter, 0, logdensity.size), ess)

    def count(flags: Array | None) -> Array:
        return jnp.asarray(0) if flags is None else flags.sum()

    return Measures(
        r_hat.astype(x.dtype),
        ess.astype(x.dtype),
        has_start=jnp.isfinite(logdensity).all(),
        tail_index=tail_index,
        rounding=jnp.finfo(x.dtype).eps * jnp.abs(cuts[len(cuts) // 2 + 1, -1]),
        num_divergent=count(info.is_divergent),
        num_cut_short=count(info.reached_limit) + count(info.hit_wall),
        edge=_worst_edge(x, cuts[np.array([0, 1, 2, -1]), :-1], info),
    )


def _worst_edge(x: Array, cuts: Array, info: Info) -> Edge:
    """As in `narrows`. The cuts are those of the two edges, and then of the two wide ones."""
    if info.is_divergent is None:
        return Edge(*jnp.zeros(len(Edge._fields), x.dtype))
    is_inside = info.num_nonfinite[:, 1:] == 0
    steps = jnp.stack([is_inside, info.acceptance_rate[:, 1:], info.is_divergent[:, 1:]])
    steps = (steps * is_inside).reshape(3, -1).astype(x.dtype)
    origins = x[:, :-1].reshape(-1, x.shape[2])

    def sums(cut: tuple[Array, Array]) -> Array:
        return matmul(steps, (cut[1] * origins <= cut[1] * cut[0]).astype(x.dtype))

    found = jax.lax.map(sums, (cuts, jnp.array([1, -1, 1, -1], x.dtype)))
    rate, share = found[:2, 1] / found[:2, 0], found[2:, 2] / found[2:, 0]
    usual_rate, usual_share = steps[1:].sum(axis=1) / steps[0].sum()
    alarm = narrows.edge_alarm(rate, share, usual_rate, usual_share, _BLOCKED)
    alarm = jnp.where(found[:2, 0] >= narrows.LEAST_DRAWS / 2, alarm, 0)
    side, column = jnp.divmod(alarm.argmax(), x.shape[2])
    return Edge(alarm.max(), column, side, rate[side, column], share[side, column], usual_rate)


def unseen_mass(at_draws: Array, at_points: Array) -> Array:
    """The excess of mass that uniform points find above the highest hundredth of the draws.

    Both are logs of the normalised density on the sphere, over the uniform one.
    """
    level = quantiles(at_draws, np.array([1 - narrows.EDGE]))
    return all_but_largest(jnp.where(at_points > level, at_points, -jnp.inf)) - narrows.EDGE


def flags_of(found: Measures, num_chains: int, num_draws: int) -> dict[str, Any]:
    """Which checks failed, with the likeliest cause first. The measures may have leading axes."""
    is_apart = found.r_hat.max(axis=-1) > _limit(num_chains, num_draws)
    is_diverging = found.num_divergent > narrows.DIVERGING_ANYWHERE * num_chains * num_draws
    return {
        Kind.NOT_FINITE.value: namespace(found).logical_not(found.has_start),
        Kind.IMPROPER.value: found.tail_index < diagnosis.LEAST_TAIL_INDEX,
        Kind.ROUNDING.value: found.has_start & (found.rounding > diagnosis.MOST_ROUNDING),
        Kind.KERNEL_LIMIT.value: found.num_cut_short > 0,
        Kind.MISSED_MODE.value: found.unseen > _MOST_UNSEEN,
        Kind.NARROW_REGION.value: (found.edge.alarm > 1) | is_diverging,
        Kind.UNMIXED.value: is_apart | (found.ess.min(axis=-1) < mixing.MIN_ESS),
    }


def _limit(num_chains: int, num_draws: int) -> float:
    return mixing.r_hat_limit(1 if mixing.is_ensemble(num_chains, num_draws) else num_chains)


def findings_of(
    found: Measures, names: list[str], num_chains: int, num_draws: int
) -> Iterator[Finding]:
    """On the host, the words for one run's flags."""
    flags, total = flags_of(found, num_chains, num_draws), num_chains * num_draws
    if flags[Kind.NOT_FINITE]:
        yield Finding(
            Kind.NOT_FINITE,
            "The log density is NaN or infinite at the start, and at every point tried near it. "
            "Check the data, and give a position inside the support.",
        )
        return
    yield from diagnosis.improper(found.tail_index)
    yield from diagnosis.coarse(found.rounding, found.rounding.dtype)
    if flags[Kind.KERNEL_LIMIT]:
        yield diagnosis.cut_short(found.num_cut_short, total)
    if flags[Kind.MISSED_MODE]:
        yield Finding(
            Kind.MISSED_MODE,
            "Independent points found mass that the draws lack, as in another mode, a wide slab or "
            "a heavier tail. Fit this data set with sample, which searches for modes.",
        )
    alarm, column, side, *rates = found.edge
    if alarm > 1:
        yield narrows.narrow_edge(names[int(column)], int(side), *rates)
    elif flags[Kind.NARROW_REGION]:
        yield narrows.diverging(found.num_divergent, total)
    r_hat, ess, limit = found.r_hat, found.ess, _limit(num_chains, num_draws)
    is_nested = mixing.is_ensemble(num_chains, num_draws)
    worst = mixing.Mixing(r_hat.max(), limit, r_hat.argmax(), ess.min(), ess.argmin(), is_nested)
    yield from diagnosis.unmixed([*names, "the log density"], worst)
