"""Find which coordinates set the centre and scale of which others.

A coordinate i is moved a little each way, and all the scores are read. Their first difference is
row i of the Hessian. Their second is the gradient of that row's diagonal entry, which says how
the scale of i changes with every other coordinate. Neither has sampling noise, so this works
before the chains have mixed.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import cast
from stereojax.core.staging import among, namespace, put
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.numerics.quantiles import spread

# An effect is a variance that would be left in the log density on the sphere.
_WORTH_A_PARENT = 0.02  # half of what the judge asks of a whole layer
_NEGLIGIBLE = 1e-3
_CENTRE = 0.15  # of its precision, which a centre that was not probed owes to its children
_TIED = 0.4  # a squared partial correlation
_VOTES = 1.5  # that a centre wins beyond its best one: a mean of three effects wins two
_MOST_VOTING = 6  # scale parameters, whose children vote
_TRACE = 1e-5  # relatively, an effect that float32 can tell from none
_BENT = 0.05  # a log scale bends its own density about as much as a child's; this is 1/4 as much
_MANY = 4  # children, more than any one effect has hyperparameters
_PURE_CURVE = 100.0  # times the effect on the scale, for a curve to need a square
_SHARED = 0.2  # of the children, which a hub must reach
_MOST_ENTRIES, _SOME_ROWS = 2**21, 128  # in a matrix of effects, and the rows probed past that


class Effects(NamedTuple):
    """Of each coordinate (a column), as it varies over the draws, on each probed one (a row)."""

    scale: Array  # the variance of the row's log scale
    shift: Array  # and of its centre, in its own scales
    curve: Array  # and of the part of that which is quadratic
    coupling: Array  # their squared partial correlation
    influence: Array  # (d,) how much a coordinate changes all curvatures, its own included
    relative: Array  # the effect on the scale, of the row's largest; zero unless that is Gaussian
    is_local: Array  # whether the column is the row's local scale


class Generation(NamedTuple):
    """Children that are not one another's parents. Vectors have length d."""

    is_child: Array
    hub_merit: Array  # positive for a coordinate that is worth being a hub
    sets_scales: Array
    scale_parent: Array  # a child's strongest parent, by scale or curve
    has_curve: Array
    has_local: Array  # a scale of its own, like most others
    effects: Effects  # between children and possible parents only
    rows: Array


def _ordered(values: list[Array]) -> list[Array]:
    """A few matrices, sorted entry by entry. Swaps are many times quicker here than `sort`."""
    xp = namespace(values)
    values = [xp.where(xp.isfinite(each), each, 0) for each in values]
    for turn in range(len(values)):
        for low in range(turn % 2, len(values) - 1, 2):
            pair = values[low : low + 2]
            values[low : low + 2] = xp.minimum(*pair), xp.maximum(*pair)
    return values


def _num_reached(effect: Array) -> Array:
    """How many rows each column's effect is spread over."""
    return effect.sum(axis=0) ** 2 / ((effect**2).sum(axis=0) + 1e-30)


def _centres(scale: Array, coupling: Array, rows: Array) -> Array:
    """Coordinates, such as a group mean, around which a scale parameter gathers several others.

    Among the coordinates whose scale one parent sets, each shares a vote among the rest by its
    coupling to them. A centre wins several votes.
    """
    xp, strongest = namespace(scale), namespace(scale).argsort(-scale.sum(axis=0))[:_MOST_VOTING]
    between, is_centre = coupling[:, rows], xp.zeros(len(rows), bool)
    for effect in scale.T[strongest]:
        is_member = effect > _TRACE * effect.max()
        ties = xp.where(is_member & is_member[:, None], between, 0)
        votes = ties / (ties.sum(axis=1, keepdims=True) + _TRACE)
        is_centre |= votes.sum(axis=0) - votes.max(axis=0) > _VOTES
    return is_centre


def _local_scales(sizes: Array, on_itself: Array, rows: Array) -> tuple[Array, Array]:
    """Each row's relative effects; and its local scale, if most Gaussian rows have one.

    ``sizes`` are the effects on the rows' scales. In a horseshoe that on a coefficient near zero
    is slight, but it stands out in its column once each row is measured against its own largest.
    """
    xp, largest = namespace(sizes), sizes.max(axis=1, keepdims=True)
    # A local scale's own curvature is not constant, which tells it from its coefficient.
    bar = _BENT * xp.minimum(largest, on_itself[sizes.argmax(axis=1), None])
    is_gaussian = on_itself[rows, None] < bar
    relative = xp.where(is_gaussian, sizes / (largest + 1e-30), 0)
    usual = relative.sum(axis=0) / xp.maximum(is_gaussian.sum(), 1)
    rare = xp.where((relative * _SHARED > usual) & (relative > _WORTH_A_PARENT), relative, 0)
    flags = (rare > 0) & (rare == rare.max(axis=1, keepdims=True))
    are_many = (flags.any(axis=0).sum() > _MANY) & (2 * flags.sum() > is_gaussian.sum())
    return relative, flags & are_many


def _probe(cloud: Cloud, target: Target, rows: Array, is_free: Array) -> Effects:
    xp, (count, dimension) = namespace(cloud), cloud.draws.shape
    local = 1 / (1.5 * xp.median(xp.abs(cloud.scores), axis=0) + 1e-30)
    wide = spread(cloud.draws)
    wide = xp.where(wide > 0, wide, local)
    local = xp.minimum(local, wide)
    diagonal = rows[:, None] == xp.arange(dimension)
    moves = xp.where(diagonal, local / 2, 0)
    num_points = 7 if len(rows) <= 32 else 5 if len(rows) <= 256 else 3
    chosen = (2 * np.arange(num_points) + 1) * count // (2 * num_points)
    scales, shifts, curves, couplings = [], [], [], []
    points = cloud.draws[chosen, None] + xp.concatenate([moves, -moves])
    moved = target(points.reshape(-1, dimension))[1].reshape(num_points, 2, -1, dimension)
    for (up, down), score in zip(moved, cloud.scores[chosen], strict=True):
        # Precisions, and the slopes of their diagonal, with every coordinate in local units.
        precision, slope = (down - up) * local, (2 * score - up - down) * (4 * local)
        precision, slope, reach = cast((precision, slope, wide / local), np.float32)
        own = xp.abs(precision[xp.arange(len(rows)), rows]) + 1e-3
        all_own = put(xp.ones_like(reach), rows, own)
        scales.append(slope * reach / (2 * own[:, None]))
        shifts.append(precision * reach / xp.sqrt(own[:, None]))
        curves.append(slope * reach[rows, None] ** 2 / xp.sqrt(2 * all_own))
        couplings.append(precision**2 / own[:, None] / all_own)

    def typical(values: list[Array]) -> Array:
        return _ordered(values)[num_points // 2]

    def steady(values: list[Array]) -> Array:
        """The median's square. An effect that changes sign is not one that the layer can follow."""
        ordered, dissent = _ordered(values), (num_points - 3) // 4
        agrees = ordered[dissent] * ordered[-1 - dissent] > 0
        return xp.where(agrees, xp.minimum(ordered[num_points // 2] ** 2, 1e6), 0)

    scale, shift = steady(scales) * is_free, steady(shifts) * is_free
    sizes = xp.minimum(typical([xp.abs(each) for each in scales]), 1e3) ** 2 * is_free
    on_itself = put(0 * reach, rows, sizes[xp.arange(len(rows)), rows])
    local_scales = _local_scales(
        xp.where(diagonal | ~is_free[rows, None], 0, sizes), on_itself, rows
    )
    scale, shift = xp.where(diagonal, 0, scale), xp.where(diagonal, 0, shift)
    # A Gaussian effect bends its scale parameter's density, though not its own. That is a child's
    # doing, unless it bends many others' too.
    is_bent = (on_itself > _BENT * scale.max(axis=0)) | (_num_reached(scale) > _MANY)
    is_bent |= ~put(xp.zeros(dimension, bool), rows, True)
    # The curve of row i in column j was read from row j, so both must have been probed.
    curve = put(xp.zeros_like(scale.T), rows, steady(curves)[:, rows]).T
    # A parent that sets the scale bends the centre too, but the two experts follow that already.
    curve = xp.where(diagonal | (curve < _PURE_CURVE * scale), 0, curve) * is_free
    scale = xp.where(is_bent, scale, 0)
    coupling = xp.where(diagonal, 0, xp.minimum(typical(couplings), 1)) * is_free
    # Of two that bend each other, the parent is the one that bends more besides.
    capped = xp.minimum(scale, 1)
    influence = (
        capped.sum(axis=0) - capped.max(axis=0) + _NEGLIGIBLE * (capped.max(axis=0) + on_itself)
    )
    return Effects(scale, shift, curve, coupling, influence, *local_scales)


def find_generation(cloud: Cloud, target: Target, is_free: Any, is_last: Any = False) -> Generation:
    """The youngest generation among the free coordinates."""
    xp, dimension = namespace(cloud), len(is_free)
    rows = among(is_free)
    most = len(rows) if len(rows) * dimension <= _MOST_ENTRIES else min(_SOME_ROWS, len(rows))
    weight, rows = len(rows) / most, rows[np.arange(most) * len(rows) // most]
    effects = _probe(cloud, target, rows, is_free)

    def total(matrix: Array) -> Array:
        """Each column's effect on all rows. Its largest may be unique, so is not scaled up."""
        return weight * matrix.sum(axis=0) - (weight - 1) * matrix.max(axis=0)

    influence = effects.influence
    outranks = (influence > influence[rows, None]) & is_free[rows, None]
    scale, curve = (xp.where(outranks, each, 0) for each in (effects.scale, effects.curve))
    # A large coefficient moves all the others, but that ends once it follows its own scale.
    is_local, has_local = effects.is_local, effects.is_local.any(axis=1)
    is_coefficient = put(xp.zeros_like(is_free), rows, has_local)
    is_incidental = is_coefficient | (has_local[:, None] & is_local.any(axis=0))
    scale = xp.where(has_local[:, None], effects.relative, scale)
    scale, curve, shift = (xp.where(is_incidental, 0, x) for x in (scale, curve, effects.shift))
    scale, curve = xp.where(is_local & ~is_coefficient, 1, scale), curve * ~has_local[:, None]
    coupling = effects.coupling * is_free[rows, None] * ~is_coefficient
    is_parent = total(scale + curve) > _WORTH_A_PARENT
    # With no generation left to come, the parent of one child is better off as a child itself.
    is_parent &= xp.logical_not(is_last) | (_num_reached(scale + curve) > 2)
    # For a coordinate that was not probed, its coupling to the others has to do.
    is_centre = total(coupling) - coupling.max(axis=0) > _CENTRE
    is_centre = put(is_centre, rows, _centres(xp.where(is_parent, scale, 0), coupling, rows))
    # Of two that are tied too tightly to be rescaled apart, one waits for the next generation.
    is_tied = outranks & (coupling > _TIED) & ~(is_parent | is_centre)[rows, None]
    is_centre |= is_tied.any(axis=0) & xp.logical_not(is_last)
    need = xp.where(is_parent, scale + curve, 0).sum(axis=1)
    may_be_child = is_free & ~is_parent & ~is_centre
    is_needy = may_be_child[rows] & (need > _NEGLIGIBLE * need.mean())
    is_child = put(may_be_child & (is_needy.mean() > 0.5), rows, is_needy)

    between = is_needy[:, None] & ~is_child
    scale, curve = xp.where(between, scale, 0), xp.where(between, curve, 0)
    # The affine layer follows a moving centre well enough, but for a scale that moves as well.
    shift = xp.where(between, xp.minimum(shift, 1) * xp.minimum(need, 1)[:, None], 0)
    effect = scale + shift
    num_reached = xp.sum(effect > _NEGLIGIBLE * effect.max(axis=0), axis=0)
    is_shared = (num_reached > _SHARED * is_needy.sum()) & ~is_local.any(axis=0)
    is_child &= total(scale + curve).max() > _WORTH_A_PARENT
    merit = total(effect) - effect.max(axis=0)  # one child can have a parent of its own
    merit = xp.where(is_shared & (merit > _NEGLIGIBLE) & is_child.any(), merit, 0)
    strongest = (scale + curve).argmax(axis=1)
    is_curved = curve[xp.arange(len(rows)), strongest] > _WORTH_A_PARENT
    return Generation(
        is_child,
        merit,
        total(scale) > _NEGLIGIBLE,
        put(xp.zeros(dimension, strongest.dtype), rows, strongest),
        put(xp.zeros_like(is_child), rows, is_curved),
        is_coefficient,
        effects._replace(scale=scale, shift=shift, curve=curve),
        rows,
    )


def own_parents(found: Generation, is_hub: Array) -> tuple[Array, Array]:
    """Each child's two strongest parents beyond the hubs, (2, d); and which features it uses."""
    xp, (scale, shift, *_), rows = namespace(found), found.effects, found.rows
    index, none = xp.arange(len(rows)), xp.zeros_like(found.is_child)
    scale, shift = xp.where(is_hub, 0, scale), xp.where(is_hub, 0, shift)
    is_curved = found.has_curve[rows]
    first = xp.where(is_curved, found.scale_parent[rows], scale.argmax(axis=1))
    uses_first = xp.where(is_curved, ~is_hub[first], scale[index, first] > _NEGLIGIBLE)
    rest = xp.where(
        (xp.arange(len(is_hub)) == first[:, None]) & uses_first[:, None], 0, scale + shift
    )
    second = rest.argmax(axis=1)
    uses = uses_first, rest[index, second] > _NEGLIGIBLE, is_curved
    parents = xp.stack([put(0 * found.scale_parent, rows, each) for each in (first, second)])
    return parents, xp.stack([put(none, rows, each) for each in uses]) & found.is_child
