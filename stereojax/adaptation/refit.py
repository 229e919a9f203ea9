"""Refit the projection to a window of draws, keeping only the layers that earn their keep."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, namespace, repeat
from stereojax.adaptation import fit_affine, fit_marginal, fit_radial
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DiagonalScale, Scale
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.geometry.switch import SwitchedMarginal, SwitchedScale

_FLAT = 0.04  # a roughness that leaves a further layer nothing to gain


class Family(NamedTuple):
    """The projections that warm-up may choose from."""

    scale: str  # "auto", "scalar", "diagonal", "low_rank" or "dense"; "none" learns nothing
    radial: bool
    marginal: bool

    def correlation(self, dimension: int) -> str | None:
        """The form of a scale with correlations, if one is allowed."""
        if self.scale == "auto":
            return "dense" if dimension <= fit_affine.MAX_DENSE_DIMENSION else "low_rank"
        return self.scale if self.scale in ("dense", "low_rank") else None


class Window(NamedTuple):
    """Draws with leading axes (chain, draw), and what is known about them."""

    draws: Array
    logdensity: Array
    scores: Array
    has_scores: Any
    has_walls: Any  # scores mislead at a hard wall
    is_early: Any
    tail_index: Array


def plain(family: Family, like: Array) -> Projection:
    """The paper's projection, in the pytree structure that every later fit has."""
    xp = namespace(like)
    zeros, off = xp.zeros_like(like), xp.asarray(False)
    return Projection._unchecked(
        zeros,
        _scale(family, zeros + 1, None, off),
        xp.asarray(len(like) ** 0.5, like.dtype),
        fit_radial.identity(like) if family.radial else None,
        SwitchedMarginal(fit_marginal.identity(like), off) if family.marginal else None,
    )


def _scale(family: Family, diagonal: Array, correlated: Scale | None, on: Any) -> Scale:
    form = family.correlation(len(diagonal))
    if form is None:
        return DiagonalScale(diagonal)
    if correlated is None and form == "dense":
        correlated = fit_affine.dense_from_diagonal(diagonal)
    elif correlated is None:
        correlated = fit_affine.low_rank_from_diagonal(diagonal)
    return SwitchedScale(DiagonalScale(diagonal), correlated, on)


def _fit(family: Family, window: Window, marginal: Any, correlated: Any, scores: Any) -> Projection:
    """One projection with the given layers on, from pooled draws of shape (n, d)."""
    xp = namespace(window)
    w, logdensity, gradient = window[:3]
    dimension, num_effective = w.shape[1], len(w) / 2
    projection = plain(family, w[0])
    if family.marginal:

        def through_marginal() -> tuple[Any, Array, Array, Array]:
            layer = fit_marginal.fit_marginal(window.draws, num_effective)
            w = layer.inverse(window.draws)
            _, log_jacobian, slopes, bends = layer._expand(w)
            return layer, w, window.logdensity + log_jacobian, window.scores * slopes + bends

        unchanged = fit_marginal.identity(w[0]), w, logdensity, gradient
        layer, w, logdensity, gradient = cond(marginal, through_marginal, lambda: unchanged)
        projection = projection.replace(marginal=SwitchedMarginal(layer, marginal))

    cloud = fit_affine.Cloud(w, gradient, scores)
    fit = fit_affine.fit_scalar if family.scale == "scalar" else fit_affine.fit_diagonal
    loc, diagonal = fit(cloud)
    scale = _scale(family, diagonal, None, xp.asarray(False))
    if form := family.correlation(dimension):
        fit_more = fit_affine.fit_dense if form == "dense" else fit_affine.fit_low_rank

        def with_correlations() -> tuple[Array, Scale]:
            centre, matrix = fit_more(cloud, loc, diagonal)
            return centre, _scale(family, diagonal, matrix, xp.asarray(True))

        loc, scale = cond(correlated, with_correlations, lambda: (loc, scale))

    radii = direction_and_length(scale.solve(w - loc))[1]
    radius, radial = xp.median(radii), projection.radial
    # At stationarity this virial averages d. Far less means a cloud that has yet to spread out
    # from a mode, and a sphere of its size would trap it; the scores say how much wider to go.
    virial = -xp.mean(dot(w - loc, gradient)) / dimension
    cramped = window.is_early & ~window.has_walls & scores & (virial > 0) & (virial < 0.6)
    widened = radius / xp.sqrt(xp.where(cramped, virial, 1))
    if family.radial:
        tail_index = xp.where(marginal, xp.inf, window.tail_index)
        fitted = fit_radial.fit_radial(radii, logdensity, dimension, num_effective, tail_index)
        widened, radial = select(cramped, (widened, radial), fitted)
    return projection.replace(loc=loc, scale=scale, radius=widened, radial=radial)


def _on_sphere(projection: Projection, window: Window) -> Array:
    """The log density on the sphere at each draw. A broken fit gives +inf."""
    xp = namespace(projection, window)
    image = projection._image(projection._preimage(window.draws))
    total = window.logdensity + image.log_jacobian
    return xp.where(xp.isfinite(total), total, xp.inf)


def _roughness(on_sphere: Array) -> Array:
    """The variance of the log density on the sphere, with stray draws reined in."""
    xp = namespace(on_sphere)
    deviation = xp.minimum(xp.abs(on_sphere - xp.median(on_sphere)), 1e15)
    deviation = xp.where(xp.isnan(deviation), 1e15, deviation)
    return xp.mean(xp.minimum(deviation, 10 * xp.median(deviation) + 1) ** 2)


class Fit(NamedTuple):
    """A projection, which of (marginal, correlations, scores) went into it, and its roughness."""

    projection: Projection
    flags: Array
    roughness: Array


def first_fit(family: Family, like: Array) -> Fit:
    xp = namespace(like)
    flags = xp.asarray([False, family.scale in ("dense", "low_rank"), True])
    return Fit(plain(family, like), flags, xp.asarray(np.nan, like.dtype))


def refit(family: Family, window: Window, previous: Fit) -> Fit:
    """Fit the previous choice of layers anew, then try each other choice that is one flip away.

    A quarter of the chains is held out of the fits to judge them.
    """
    xp, dtype = namespace(window), window.draws.dtype
    if xp is np:  # on the host, double precision is free
        window, previous = cast((window, previous), np.float64)
    num_held = len(window.draws) // 4

    def pooled(chains: slice) -> Window:
        draws, values, scores = (part[chains].reshape(-1, *part.shape[2:]) for part in window[:3])
        return window._replace(draws=draws, logdensity=values, scores=scores)

    held_out, training = pooled(slice(num_held)), pooled(slice(num_held, None))
    flips = xp.asarray([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]], bool)
    # Early draws have not spread out, which would flatter a fit without scores.
    may_flip_scores = window.has_scores & (window.has_walls | ~window.is_early | ~previous.flags[2])
    allowed = xp.asarray([True, family.scale == "auto", family.marginal, may_flip_scores])

    def consider(index: Any, carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        best, best_on_sphere = carry

        flags = (best.flags ^ flips[index]) & xp.asarray([True, True, window.has_scores])
        is_simpler = ~xp.any(flags[:2] & flips[index, :2]) & (index < 3)
        could_pay = is_simpler | window.has_walls | (best.roughness > _FLAT)

        def attempt() -> tuple[Fit, Array]:
            projection = _fit(family, training, *flags)
            on_sphere = _on_sphere(projection, held_out)
            roughness = _roughness(on_sphere)
            loss = xp.mean(xp.clip(on_sphere - best_on_sphere, -50, 50))  # of log likelihood
            # Flatness has little noise near a good fit, and likelihood far from one.
            cost = loss + xp.log1p(roughness) - xp.log1p(best.roughness)
            # A layer must pay to be added. Flatness is blind to sphere wasted beyond a wall, so
            # likelihood alone judges the scores.
            pays = cost < xp.where(is_simpler, 0.01, -0.04)
            likelier = loss < xp.where(flags[2], 0, -0.1)
            better = xp.where(index == 0, True, xp.where(index == 3, likelier, pays))
            leaves = jax.tree.leaves(projection)
            sound = xp.all(xp.asarray([xp.all(xp.isfinite(leaf)) for leaf in leaves]))
            sound &= xp.mean(xp.isfinite(on_sphere)) > 0.9
            return select(better & sound, (Fit(projection, flags, roughness), on_sphere), carry)

        return cond(allowed[index] & could_pay, attempt, lambda: carry)

    on_sphere = _on_sphere(previous.projection, held_out)
    start = previous._replace(roughness=_roughness(on_sphere)), on_sphere
    return cast(repeat(len(flips), consider, start)[0], dtype)
