"""Notice a heavy tail that the draws cut short, where it runs in bent or rotated directions.

No straight stretch stays on such a tail. So a few outer draws are moved out in stages, and put back
on its ridge after each. The Gaussian with the curvature there gives the mass at that radius, which
says how many draws belong farther out.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.density.target import Target
from stereojax.geometry.affine import Affine
from stereojax.geometry.scale import DenseScale
from stereojax.probe.curvature import measure_scales
from stereojax.probe.gaussian import Gaussian, can_fit_gaussian, extrapolated

_MAX_DIMENSION = 200  # each ray takes a few dozen factorisations
_OUTER = 0.06  # of the draws lie beyond the rays' starts
_HEAVY = 1.5  # times a Gaussian's, in the ratio of the outer radii to the median
_ABRUPT = 0.75  # of a power's spacing among the outermost radii, which a whole tail would keep
_RAYS, _STAGES, _CORRECTIONS = 12, 5, 6
_NARROW = 3.0  # times narrower than the widest direction is one that crosses the ridge
_STRETCH = 1.7
_HEAVIEST, _LIGHTEST = 0.7, 2.0  # indices of a tail, for which it is worth asking
_STEADY = 1.0  # the range of that index over the stages
_SHORTFALL = 3  # times too few draws
_ON_RIDGE = 0.03  # standard deviations; farther off, a bend distorts the curvature along it
_LOCAL = 0.1  # of a standard deviation, over which the curvature is measured, since a ridge bends


def missed_bent_tails(seen: Subsample) -> Iterator[Finding]:
    from scipy.special import chdtri

    dimension = seen.x.shape[1]
    if not (seen.can_show_tails and 1 < dimension <= _MAX_DIMENSION):
        return
    if not can_fit_gaussian(dimension, seen.problem.score_cost):
        return
    if (whitening := _whitening(seen.unbounded)) is None:
        return
    z = np.asarray(whitening.inverse(seen.unbounded))
    middle, edge = np.quantile(lengths := np.linalg.norm(z, axis=1), [0.5, 0.99])
    # The light directions add about the same to every length.
    radii = np.sqrt(np.maximum(lengths**2 - middle**2, 0))
    first, second, third, last = np.log(
        np.quantile(radii, 1 - _OUTER * np.array([4, 1, 1 / 4, 1 / 16]))
    )
    is_heavy = edge / middle > _HEAVY * np.sqrt(chdtri(dimension, 0.01) / chdtri(dimension, 0.5))
    if not (is_heavy and last - third < _ABRUPT * (second - first)):
        return
    target = seen.target.inside((whitening, *seen.bounds))
    levels = max(np.exp(second), middle) * _STRETCH ** np.linspace(0, _STAGES, 8 * _STAGES + 1)
    found, rays = np.mean(radii > levels[:, None], axis=1), []

    def is_short(expected: Any) -> Any:
        return (expected - found > 1.5 * seen.least_share) & (found < expected / _SHORTFALL)

    # The draws may have all that even a very heavy tail would hold.
    if not is_short(found[0] * (levels[0] / levels) ** _HEAVIEST).any():
        return
    for row in np.argsort(np.abs(radii - levels[0]))[:_RAYS]:
        rays.append(found[0] * _shares_beyond(target, z[row], levels))
        # Many rays lose a bent ridge, so two that agree are enough.
        if len(rays) > 1 and is_short(expected := np.sort(rays, axis=0)[-2]).any():
            worst = np.where(is_short(expected), expected - found, 0).argmax()
            yield Finding(
                Kind.HEAVY_TAIL,
                "The chains miss the far part of a heavy tail, beyond places such as "
                f"{seen.place(seen.x[None, lengths.argmax()])}: about {expected[worst]:.1%} of the "
                f"mass lies there, but {found[worst]:.1%} of the draws. Write the tail as a "
                "normal with a random scale.",
            )
            return
        if len(rays) == _RAYS // 2 and not np.any(rays):
            return


def _whitening(w: Any) -> Any:
    """By the inner half of the draws, since the others may have no moments. None if singular."""
    low, centre, high = np.quantile(w, [0.25, 0.5, 0.75], axis=0)
    root: Any = np.diag(high - low)
    try:
        for _ in range(3):
            lengths = np.linalg.norm(np.linalg.solve(root, (w - centre).T), axis=0)
            inner = w[lengths <= np.median(lengths)] - centre
            root = np.linalg.cholesky(inner.T @ inner / len(inner))
    except np.linalg.LinAlgError:  # chains that stood still
        return None
    parts: Any = root, np.linalg.inv(root), np.log(root.diagonal()).sum()
    return Affine(centre, DenseScale(*parts))


def _shares_beyond(target: Target, z: Any, levels: Any) -> Any:
    """Of the mass beyond the first level, that beyond each, by the ridge through a point."""
    sizes = measure_scales(target, z, np.ones_like(z)).sizes
    fit, centres, logs = Gaussian.around(z, sizes), [0 * z], []
    for stage in range(_STAGES + 1):
        # A ridge goes on as it went.
        step = (
            (centres[-1] - centres[-2]) * (_STRETCH if stage > 1 else _STRETCH - 1) if stage else z
        )
        fit = _on_the_ridge(target.scored(sizes), fit._replace(centre=centres[-1] + step))
        centres.append(fit.centre)
        logs.append(np.nan_to_num(target(fit.centre[None])[0][0] + fit.log_volume, nan=-np.inf))
        places = np.log(np.linalg.norm(centres[1:], axis=1))
        # Only a steady power counts, since a ray that has lost its ridge may show anything.
        indices = (-np.diff(logs) / np.diff(places))[1:]  # the first stage is still finding it
        is_power = np.all(
            (indices > _HEAVIEST / 2) & (indices < indices.min(initial=_LIGHTEST) + _STEADY)
        )
        if not (is_power and places[0] < np.log(_STRETCH * levels[0]) and logs[-1] > -np.inf):
            return 0 * levels
    beyond = (levels / levels[0]) ** -indices.mean()
    return np.maximum(beyond - np.exp(-indices.mean() * (places[-1] - np.log(levels[0]))), 0)


def _on_the_ridge(target: Target, fit: Gaussian) -> Gaussian:
    """Newton's steps across the ridge alone, in the directions that are narrow."""
    point = fit.centre
    for _ in range(_CORRECTIONS):
        fit = extrapolated(target, fit._replace(centre=point), _LOCAL)
        if not np.isfinite(fit.axes).all():
            break
        _, widths, directions = np.linalg.svd(fit.axes)
        narrow = directions[widths < widths[0] / _NARROW]
        point = point + (move := narrow.T @ (narrow @ (fit.centre - point)))
        if fit.radii(move) < _ON_RIDGE:
            break
    return fit._replace(centre=point)
