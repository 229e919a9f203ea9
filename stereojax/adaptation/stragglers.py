"""Find the chains whose region has negligible mass."""

from typing import Any

import numpy as np
from jax import Array

from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.probe.gaussian import Gaussian, fit_gaussian
from stereojax.probe.mass import NEGLIGIBLE

_MOST_FITS = 16  # in one window


def find_stragglers(window: Cloud, may_move: Any, target: Target | None) -> Array:
    """A flag for each chain of a window (chain, draw).

    A region's mass is about its density times its volume. The scores give the least that the
    volume can be, since they see no correlation. That only makes a chain a suspect: its region is
    negligible if it is so with the most that the volume can be, or with the volume measured.
    """
    draws, logdensity, scores, _ = window
    xp, half, dimension = namespace(draws), logdensity.shape[1] // 2, draws.shape[2]
    # Where the density is flat, the range of all the draws stands in.
    extent = xp.ptp(draws, axis=(0, 1)) + 1e-30
    steepness = xp.abs(scores) + 1 / extent
    least = xp.mean(logdensity - xp.log(steepness).sum(axis=2), axis=1)
    has_scores = xp.all(xp.any(scores != 0, axis=2), axis=1) & window.has_scores
    # The best of thousands of noisy figures would be far too high, so take one in sixteen.
    leader = xp.argsort(xp.where(has_scores, least, -xp.inf))[-max(len(draws) // 16, 1)]
    deficit, margin = least[leader] - least, NEGLIGIBLE + dimension / 4
    # One that is still climbing may be on its way to a mode of its own.
    rise = logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)
    is_behind = (deficit > margin) & (rise < deficit / 10) & has_scores & has_scores[leader]
    slopes = xp.abs(scores).mean(axis=1)
    widths = xp.maximum(extent, 1 / xp.where(slopes > 0, slopes, xp.inf))
    most = logdensity.max(axis=1) + xp.log(widths).sum(axis=1)
    is_suspect = is_behind & may_move
    is_negligible = is_suspect & (most < least[leader] - margin)
    if target is None or (is_suspect == is_negligible).all():
        return is_negligible

    def fitted(chain: Any) -> Gaussian:
        best = draws[chain, logdensity[chain].argmax()]
        return fit_gaussian(target, Gaussian.around(best, 1 / steepness[chain].mean(axis=0)))

    # The leader's draws lie d / 2 below their maximum, so this errs against moving a chain.
    bar = max(least[leader], logdensity[leader].mean() + fitted(leader).log_volume) - margin
    for chain in np.flatnonzero(is_suspect & ~is_negligible)[:_MOST_FITS]:
        gaussian = fitted(chain)
        if not target(gaussian.centre[None])[0][0] + gaussian.log_volume < bar:
            break  # the others are likely to share its region
        is_negligible[chain] = True  # type: ignore[index]
    return is_negligible
