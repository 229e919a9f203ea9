"""Predict how many evaluations a projection needs, from draws that were held out of its fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax.adaptation.settings import ESCAPE, LARGE_GAIN, LARGEST_LOSS, ROUGH, VERY_ROUGH
from stereojax.core.staging import namespace
from stereojax.core.threads import by_rows
from stereojax.density.cloud import Cloud
from stereojax.geometry.projection import Projection
from stereojax.geometry.sphere import direction_and_length

_BATCHES = 8  # two for each of four chains


class Misfit(NamedTuple):
    on_sphere: Array  # each draw's log density there; +inf where the fit is broken
    squares: Array  # of its distances from the median, with stray draws reined in
    is_sound: Any
    forces: Any = None  # the size of each draw's gradient on the sphere, if that may matter

    @property
    def roughness(self) -> Array:
        return self.squares.mean()


def misfit(projection: Projection, held_out: Cloud) -> Misfit:
    xp = namespace(projection, held_out)
    on_sphere = held_out.logdensity + projection._log_volume(held_out.draws)
    on_sphere = xp.where(xp.isfinite(on_sphere), on_sphere, xp.inf)
    deviation = xp.minimum(xp.abs(on_sphere - xp.median(on_sphere)), 1e15)
    deviation = xp.where(xp.isnan(deviation), 1e15, deviation)
    squares = xp.minimum(deviation, 10 * xp.median(deviation) + ESCAPE) ** 2
    has_nan = xp.asarray([xp.any(xp.isnan(leaf)) for leaf in jax.tree.leaves(projection)])
    return Misfit(on_sphere, squares, ~has_nan.any() & (xp.mean(xp.isfinite(on_sphere)) > 0.9))


def with_forces(found: Misfit, projection: Projection, held_out: Cloud) -> Misfit:
    """For a fit that may be so rough that only HMC moves."""
    if not (held_out.has_scores and found.roughness > ROUGH):
        return found

    def forces(draws: Any, scores: Any) -> Any:
        gradients = projection._image(projection._preimage(draws)).pull_back(scores)
        return np.nan_to_num(direction_and_length(gradients)[1], nan=np.inf)

    sizes = by_rows(forces, held_out.draws, held_out.scores)
    usual = np.median(sizes)
    return found._replace(forces=np.minimum(sizes, 10 * usual) if 0 < usual < 1e100 else None)


def log_evaluations(roughness: Any) -> Any:
    """For an effective draw, by a curve through runs whose log density is nearly normal.

    The root is for failed uniform tries, and the last term for long stays or short steps.
    """
    xp = namespace(roughness)
    return xp.log1p(2 * xp.sqrt(roughness) + 6 * roughness)


def evaluations_saved(new: Misfit, old: Misfit, has_walls: Any, dimension: int) -> Array:
    """The log of the old projection's evaluations over the new one's: low, likely and high.

    The fall in roughness is measured twice: directly, and as twice the rise in the draws' log
    likelihood. Only the second sees sphere that is wasted where no draw goes, as beyond a wall.
    On a very rough sphere both are mostly noise, and what slows HMC is the size of its forces.
    """
    xp = namespace(new, old)
    rises = xp.clip(xp.nan_to_num(old.on_sphere - new.on_sphere), -LARGEST_LOSS, LARGEST_LOSS)
    # Chains that are far from the bulk make every fit very rough, and must not hide the likelihood.
    least = xp.minimum(old.roughness, new.roughness)
    shrink = xp.minimum(1, max(dimension, VERY_ROUGH) / least)
    falls = xp.where(has_walls, 2 * rises, shrink * (old.squares - new.squares) / 2 + rises)
    fall = _with_error(falls)
    least = shrink * least
    saved = xp.sign(fall) * (log_evaluations(least + xp.abs(fall)) - log_evaluations(least))
    if new.forces is not None and old.forces is not None and not has_walls:
        weight = 1 / (1 + VERY_ROUGH / min(old.roughness, new.roughness))
        before, after = old.forces.mean(), new.forces.mean()
        eased = np.log(before / after) + _with_error(old.forces / before - new.forces / after)
        saved = (1 - weight) * saved + weight * 2 * eased  # r grows as their square
    return xp.where(new.is_sound, xp.where(old.is_sound, saved, LARGE_GAIN), -xp.inf)


def _with_error(values: Array) -> Array:
    """Their mean, with a standard error below and above it."""
    batches = values[: len(values) // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(axis=1)
    error = batches.std() / (_BATCHES - 1) ** 0.5
    return values.mean() + namespace(values).asarray([-1, 0, 1]) * error
