"""Predict how many evaluations a projection needs, from draws that were held out of its fit."""

from typing import Any, NamedTuple

import jax
from jax import Array

from stereojax.adaptation.settings import ESCAPE, LARGE_GAIN, LARGEST_LOSS, VERY_ROUGH
from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud
from stereojax.geometry.projection import Projection

_BATCHES = 8  # two for each of four chains


class Misfit(NamedTuple):
    on_sphere: Array  # each draw's log density there; +inf where the fit is broken
    squares: Array  # of its distances from the median, with stray draws reined in
    is_sound: Any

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
    """
    xp = namespace(new, old)
    rises = xp.clip(xp.nan_to_num(old.on_sphere - new.on_sphere), -LARGEST_LOSS, LARGEST_LOSS)
    # Chains that are far from the bulk make every fit very rough, and must not hide the likelihood.
    least = xp.minimum(old.roughness, new.roughness)
    shrink = xp.minimum(1, max(dimension, VERY_ROUGH) / least)
    falls = xp.where(has_walls, 2 * rises, shrink * (old.squares - new.squares) / 2 + rises)
    batches = falls[: len(falls) // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(axis=1)
    fall = falls.mean() + xp.asarray([-1, 0, 1]) * batches.std() / (_BATCHES - 1) ** 0.5
    least = shrink * least
    saved = xp.sign(fall) * (log_evaluations(least + xp.abs(fall)) - log_evaluations(least))
    return xp.where(new.is_sound, xp.where(old.is_sound, saved, LARGE_GAIN), -xp.inf)
