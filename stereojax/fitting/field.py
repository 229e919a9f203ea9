"""Fit the field layer, by regressing a table of the field's Gaussians on its hubs."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax._staging import namespace
from stereojax.fitting import marginal
from stereojax.fitting.basis import MAX_HUBS, Basis, find_basis
from stereojax.fitting.cloud import Cloud, Counted, Evaluate
from stereojax.fitting.curvature import measure_scales
from stereojax.fitting.hubs import find_hubs
from stereojax.fitting.network import NUM_UNITS, fit_network
from stereojax.fitting.quantiles import spread
from stereojax.fitting.table import tabulate
from stereojax.geometry.field import Field

MAX_DIMENSION = 1024  # beyond it the eigenvectors take minutes, and the basis dominates each step
_ROWS, _ROWS_A_HUB = 256, 32  # of the table: several for each hidden weight
# The log of a scale has an exponential tail, which a window's draws seldom show. Too light a tail
# would trap chains there, and too heavy a one only wastes a few tries.
_LEAST_TAIL = 0.25


def blank(like: Array) -> Field:
    xp, dimension, dtype = namespace(like), len(like), like.dtype
    return Field(
        is_hub=xp.zeros(dimension, bool),
        centre=xp.zeros(dimension, dtype),
        basis=xp.eye(dimension, dtype=dtype),
        inverse_basis=xp.eye(dimension, dtype=dtype),
        log_determinant=xp.zeros((), dtype),
        hubs=xp.zeros(MAX_HUBS, np.int32),
        hub_scales=xp.zeros(MAX_HUBS, dtype),
        marginal=marginal.identity(xp.zeros(MAX_HUBS, dtype)),
        hidden=xp.zeros((2, 1 + MAX_HUBS, 2 * NUM_UNITS), dtype),
        output=xp.zeros((2, 1 + MAX_HUBS + NUM_UNITS, dimension), dtype),
    )


def find_field(cloud: Cloud, evaluate: Evaluate, known: Any, generator: Any) -> Basis | None:
    """None if there is none. ``known`` lists the hubs of an earlier fit."""
    point = cloud.draws[np.argsort(cloud.logdensity)[len(cloud.draws) // 2]]
    (sizes, _), _ = measure_scales(lambda _: evaluate, point, wide := spread(cloud.draws))
    hubs = find_hubs(
        evaluate, point, sizes, {int(hub): float(wide[hub]) for hub in known}, generator
    )
    return find_basis(cloud, evaluate, sizes, hubs) if hubs else None


def fit_field(cloud: Cloud, evaluate: Evaluate, last: Field) -> tuple[Field, int]:
    """The layer, which is idle if there is no field; and the points that were evaluated."""
    counted, generator, layer = Counted(evaluate), np.random.default_rng(0), blank(cloud.draws[0])
    with contextlib.suppress(np.linalg.LinAlgError):  # from overflow, far from any Gaussian
        known = last.hubs[last.hub_scales > 0]
        if cloud.has_scores and (basis := find_field(cloud, counted, known, generator)):
            layer = fit_in_basis(basis, cloud, counted, generator)
    return layer, counted.count


def fit_in_basis(basis: Basis, cloud: Cloud, evaluate: Evaluate, generator: Any) -> Field:
    # The table reaches far past the draws, into tails where they have yet to go.
    size = _ROWS + _ROWS_A_HUB * len(basis.hubs)
    one, two, three = cloud.draws[generator.integers(len(cloud.draws), size=(3, size))]
    table = tabulate(
        basis, evaluate, one + (two - three) * generator.exponential(size=(size, 1)), generator
    )
    (hubs, centre, rows), count, weights = basis, len(basis.hubs), table.weights
    hub_scales = 1 / spread(table.offsets)
    inputs = np.column_stack([np.ones(len(weights)), table.offsets * hub_scales])
    scales = fit_network(inputs, table.log_scale, weights, generator)
    # As a scale vanishes, so must the mean's error. So the mean is an anchor, which is where the
    # field then lies, and a number of scales from there.
    scale = np.exp(scales(inputs))
    anchor = np.average(table.mean, axis=0, weights=weights[:, None] / scale**2 + 1e-300)
    means = fit_network(inputs, (table.mean - anchor) / scale, weights, generator, 1 / scale)

    layer, is_child = blank(centre), ~np.isin(np.arange(len(centre)), hubs)
    layer.basis[is_child], layer.hubs[:count], layer.hub_scales[:count] = rows, hubs, hub_scales
    used = np.ix_(np.r_[: 1 + count, -NUM_UNITS:0], is_child)
    for index, network in enumerate((scales, means)):
        layer.hidden[index, : 1 + count], layer.output[index][used] = network.hidden, network.output
    layer = layer.replace(
        is_hub=~is_child,
        centre=centre + (anchor + means.own_weights) @ rows,
        inverse_basis=np.linalg.inv(layer.basis),
        log_determinant=np.linalg.slogdet(layer.basis)[1],
    )
    return layer.replace(marginal=_hub_marginal(cloud.inside(layer), hubs, layer))


def _hub_marginal(cloud: Cloud, hubs: list[int], layer: Field) -> Any:
    alone = cloud._replace(draws=cloud.draws[:, hubs], scores=cloud.scores[:, hubs])
    return jax.tree.map(
        lambda new, unused: np.concatenate([new, unused[..., len(hubs) :]], axis=-1),
        marginal.fit_columns(alone, _LEAST_TAIL),
        layer.marginal,
    )
