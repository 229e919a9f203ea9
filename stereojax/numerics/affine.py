"""Fit the affine layer: a location and a scale, with no need for moments to exist.

Each fit is a fixed-point iteration. Draws are whitened and shrunk to at most unit length, which
tames any tail. Each score is then given the length of its draw. On an elliptical target with
the right whitening the two are *equal*, so matching their means and scatters has no sampling
noise. Without scores the draws are matched to a sphere alone, as in Tyler's estimator.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.core.staging import cond, is_traced, namespace, repeat, while_loop
from stereojax.core.threads import by_rows
from stereojax.density.cloud import Cloud
from stereojax.geometry.scale import DenseScale, DiagonalScale, LowRankScale, Scale, matmul
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.geometry.switch import SwitchedScale
from stereojax.numerics.quantiles import spread

MAX_DENSE_DIMENSION = 200  # beyond it a dense step would cost several times its random numbers
RANK = 32  # a low-rank step then costs about as much as its random numbers
_RIDGE = 1e-5  # limits one iteration to stretches that float32 can resolve
_RADIAL = 0.9  # the cosine of a score with its radius, which chance gives one time in 7 at most
_MAX_ITERATIONS = 10  # an unfinished fit is judged on held-out draws like any other


def _correlated_form(form: str, dimension: int) -> str | None:
    if form == "auto":
        return "dense" if dimension <= MAX_DENSE_DIMENSION else "low_rank"
    return form if form in ("dense", "low_rank") else None


def switched(form: str, scale: Any) -> Scale:
    """``scale``, in the one pytree structure that every fit of this form can take."""
    xp, like = namespace(scale), jax.tree.leaves(scale)[0]
    if (kind := _correlated_form(form, len(like))) is None:
        return scale
    if not isinstance(scale, DiagonalScale):
        return SwitchedScale(DiagonalScale(xp.ones(len(like), like.dtype)), scale, xp.asarray(True))
    same = (dense_from_diagonal if kind == "dense" else low_rank_from_diagonal)(scale.diagonal)
    return SwitchedScale(scale, same, xp.asarray(False))


def fit_affine(form: str, cloud: Cloud, with_correlations: Any) -> tuple[Array, Any]:
    """A location, and a scale of arbitrary size. If the flag is traced, that is `switched`."""
    loc, diagonal = (fit_scalar if form == "scalar" else fit_diagonal)(cloud)
    if (kind := _correlated_form(form, len(loc))) is None:
        return loc, DiagonalScale(diagonal)

    correlated = fit_cross_validated if kind == "dense" else fit_low_rank

    def fitted(loc: Array, scale: Scale) -> tuple[Array, Scale]:
        return loc, switched(form, scale) if is_traced(with_correlations) else scale

    return cond(
        with_correlations,
        lambda: fitted(*correlated(cloud, loc, diagonal)),
        lambda: fitted(loc, DiagonalScale(diagonal)),
    )


def _shrunk(cloud: Cloud, loc: Array, scale: Scale, settled: Any = True) -> tuple[Array, ...]:
    """Centred shrunk draws and scores, and the move of the location that aligns their means.

    Until the scale has ``settled``, the scores would throw the location off a thin ridge.
    """
    xp = namespace(cloud, loc)

    def directions(draws: Array, scores: Array) -> tuple[Array, ...]:
        outward, radius = direction_and_length(scale.solve(draws - loc))
        uphill = cond(
            cloud.has_scores,
            lambda: direction_and_length(scale.transpose(scores))[0],
            lambda: xp.zeros_like(outward),
        )
        return outward, radius, uphill, -dot(uphill, outward)

    outward, radius, uphill, cosines = by_rows(directions, cloud.draws, cloud.scores)
    soft_radius = xp.hypot(radius, xp.median(radius) * (2 / loc.size) ** 0.5) + 1e-30
    length = radius / soft_radius
    # The contours' outward normals point downhill, except on the inner side of a shell.
    is_hollow = (xp.mean(cosines > _RADIAL) > 0.25) & (xp.mean(cosines < -_RADIAL) > 0.25)
    signed = xp.where(is_hollow & (cosines < 0), length, -length)

    def centred(rows: Array, lengths: Array) -> tuple[Array, Array]:
        rows *= lengths[:, None]  # in place on the host, where a new array costs more than this
        rows -= (mean := rows.mean(axis=0))
        return rows, mean

    (draws, draw_mean), (scores, score_mean) = centred(outward, length), centred(uphill, signed)
    return draws, scores, scale.apply((draw_mean - settled * score_mean) / xp.mean(1 / soft_radius))


def _diagonal_update(draws: Array, scores: Array, use_scores: Any) -> Array:
    xp = namespace(draws)
    draw_square, score_square = xp.mean(draws**2, axis=0), xp.mean(scores**2, axis=0)
    floor = 1e-8 * draw_square.mean() + 1e-30
    ratio = (draw_square + floor) / (score_square + floor)
    alone = (draw_square + floor) / (draw_square.mean() + floor)
    return xp.sqrt(xp.where(use_scores, xp.sqrt(ratio), alone))


def fit_scalar(cloud: Cloud) -> tuple[Array, Array]:
    """A location, for a scale that is the same in every direction."""
    xp = namespace(cloud)
    ones = xp.ones_like(cloud.draws[0])

    def iterate(_: int, loc: Array) -> Array:
        return loc + _shrunk(cloud, loc, DiagonalScale(ones), settled=False)[2]

    return repeat(4, iterate, xp.median(cloud.draws, axis=0)), ones


def fit_diagonal(cloud: Cloud) -> tuple[Array, Array]:
    """A location and a scale for each coordinate."""
    xp = namespace(cloud)
    width, score_spread = spread(cloud.draws), spread(cloud.scores)
    informed = cloud.has_scores & (score_spread > 0)
    start = xp.where(informed, xp.sqrt(width) / xp.sqrt(score_spread), width)
    start = xp.where((start > 0) & xp.isfinite(start), start, 1)

    def iterate(_: int, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        loc, diagonal = fit
        draws, scores, shift = _shrunk(cloud, loc, DiagonalScale(diagonal))
        return loc + shift, diagonal * _diagonal_update(draws, scores, cloud.has_scores)

    return repeat(4, iterate, (xp.median(cloud.draws, axis=0), start))


def _eigh(matrix: Array) -> tuple[Array, Array]:
    # NumPy raises on a NaN. Such a fit is dropped anyway, for the NaN in its location.
    xp = namespace(matrix)
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))


def _principal_stretches(draws: Array, scores: Array, use_scores: Any) -> tuple[Array, Array]:
    """Eigenvectors and root eigenvalues of the scatter that the cloud asks for.

    With scores that is the matrix geometric mean of the draws' scatter and the inverse of the
    scores' scatter. Directions that neither has seen keep a stretch of 1.
    """
    xp = namespace(draws)
    size = xp.mean(draws**2) * len(draws) + 1e-30
    ridge = _RIDGE * xp.eye(draws.shape[1], dtype=draws.dtype)
    draw_scatter = matmul(draws.T, draws) / size + ridge

    def geometric_mean() -> Array:
        values, vectors = _eigh(matmul(scores.T, scores) / size + ridge)
        roots = xp.sqrt(xp.maximum(values, _RIDGE))
        half = vectors * roots
        middle, turn = _eigh(matmul(half.T, matmul(draw_scatter, half)))
        factor = matmul(vectors / roots, turn) * xp.maximum(middle, _RIDGE**2) ** 0.25
        return matmul(factor, factor.T)

    values, vectors = _eigh(cond(use_scores, geometric_mean, lambda: draw_scatter))
    return vectors, xp.sqrt(xp.maximum(values, _RIDGE))


def dense_from_diagonal(diagonal: Array) -> DenseScale:
    xp = namespace(diagonal)
    return DenseScale(xp.diag(diagonal), xp.diag(1 / diagonal), xp.log(diagonal).sum())


def _turned(scale: DenseScale, axes: Array) -> DenseScale:
    return scale.replace(matrix=matmul(scale.matrix, axes), inverse=matmul(axes.T, scale.inverse))


def _stretched(scale: DenseScale, factors: Array) -> DenseScale:
    log_determinant = scale.log_determinant + namespace(factors).log(factors).sum()
    return DenseScale(scale.matrix * factors, scale.inverse / factors[:, None], log_determinant)


def fit_dense(cloud: Cloud, loc: Array, diagonal: Array) -> tuple[Array, Scale]:
    """A location and a full matrix, from the diagonal fit."""
    xp = namespace(cloud)

    def iterate(fit: tuple[Array, DenseScale, Any, Any]) -> tuple[Array, DenseScale, Any, Any]:
        loc, scale, change, count = fit
        settled = change < 1
        draws, scores, shift = _shrunk(cloud, loc, scale, settled)
        vectors, stretches = _principal_stretches(draws, scores, cloud.has_scores)
        # Composing corrections reaches condition numbers that one eigendecomposition cannot.
        scale = _stretched(_turned(scale, vectors), stretches)
        change = xp.ptp(xp.log(stretches))
        return loc + shift, scale, xp.where(settled, change, xp.maximum(change, 0.5)), count + 1

    start = loc, dense_from_diagonal(diagonal), xp.asarray(np.inf, loc.dtype), 0
    return while_loop(lambda fit: (fit[2] > 0.1) & (fit[3] < _MAX_ITERATIONS), iterate, start)[:2]


def fit_cross_validated(cloud: Cloud, loc: Array, diagonal: Array) -> tuple[Array, Scale]:
    """`fit_dense`, where some chains find the axes and the others measure them.

    A few draws look stretched in directions of their own, and other draws take that stretch back.
    """
    split = _num_finding(cloud)
    scale: Any
    loc, scale = fit_dense(cloud.part(0, split), loc, diagonal)
    relative = scale.matrix / diagonal[:, None]
    scale = _turned(scale, _eigh(matmul(relative.T, relative))[1])
    draws, scores, shift = _shrunk(cloud, loc, scale)
    stretches = _diagonal_update(draws[split:], scores[split:], cloud.has_scores)
    return loc + shift, _stretched(scale, stretches)


def _num_finding(cloud: Cloud) -> int:
    return 3 * len(cloud.draws) // 4


def low_rank_from_diagonal(diagonal: Array) -> LowRankScale:
    xp, rank = namespace(diagonal), min(RANK, len(diagonal))
    basis = xp.eye(len(diagonal), rank, dtype=diagonal.dtype)
    return LowRankScale._unchecked(diagonal, basis, xp.ones_like(diagonal[:rank]))


def fit_low_rank(cloud: Cloud, loc: Array, diagonal: Array) -> tuple[Array, Scale]:
    """A location, a diagonal and a few stretched directions, at a cost of O(n d k).

    As in `fit_cross_validated`, some chains find the directions and the others measure them.
    """
    xp, rank, split = namespace(cloud), min(RANK, len(loc)), _num_finding(cloud)
    width = min(2 * rank, len(loc))
    # Any fixed basis in general position starts the subspace iteration.
    generic = np.random.default_rng(0).standard_normal((len(loc), width)).astype(loc.dtype)

    def iterate(index: Any, fit: tuple[Array, LowRankScale, Array]) -> tuple[Array, Any, Array]:
        loc, scale, subspace = fit
        draws, scores, shift = _shrunk(cloud, loc, scale, settled=index > 1)
        diagonal = scale.diagonal * _diagonal_update(draws, scores, cloud.has_scores)
        # Keep the weights of the present whitening, but measure in the diagonal one.
        ratio = diagonal / scale.diagonal
        draws = by_rows(lambda rows: scale._stretched(rows, scale.stretch) / ratio, draws)
        scores = by_rows(lambda rows: scale._stretched(rows, 1 / scale.stretch) * ratio, scores)
        # The two scatters differ only where the diagonal is wrong.
        for _power in range(2):
            difference = matmul(draws[:split].T, matmul(draws[:split], subspace))
            difference -= matmul(scores[:split].T, matmul(scores[:split], subspace))
            subspace = xp.linalg.qr(difference)[0]
        inside = matmul(draws, subspace), matmul(scores, subspace)
        vectors, _ = _principal_stretches(inside[0][:split], inside[1][:split], cloud.has_scores)
        along, against = (xp.mean(matmul(each[split:], vectors) ** 2, axis=0) for each in inside)
        squares = xp.where(cloud.has_scores, xp.sqrt(along / against), along / xp.mean(draws**2))
        stretches = xp.sqrt(xp.clip(xp.nan_to_num(squares, nan=1), _RIDGE, 1 / _RIDGE))
        largest = xp.argsort(-xp.abs(xp.log(stretches)))[:rank]
        basis = matmul(subspace, vectors[:, largest])
        return loc + shift, LowRankScale._unchecked(diagonal, basis, stretches[largest]), subspace

    return repeat(5, iterate, (loc, low_rank_from_diagonal(diagonal), xp.asarray(generic)))[:2]
