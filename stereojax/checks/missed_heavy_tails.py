"""Notice a heavy tail that some directions share, and that the chains follow only part of the way.

A ray through all coordinates misses such a tail, because the light ones end it. So the outer draws
are stretched along the heavy directions alone. The ratio of the densities before and after is an
importance weight, which says how much mass lies farther out.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.core.position import listed

_HEAVY = 4.0  # times the median radius, which 1 % of a Gaussian's draws exceed in no dimension
_GROWTH = 4.0  # of the mean square from the inner draws to the outer, along a heavy direction
_STRETCHES = (2, 4, 8)
_DRAWS_A_DIRECTION = 16  # with fewer, coordinates must do for directions


def missed_heavy_tails(seen: Subsample) -> Iterator[Finding]:
    w = seen.unbounded
    low, centre, high = np.quantile(w, [0.25, 0.5, 0.75], axis=0)
    z = (w - centre) / (sizes := np.where(high > low, high - low, np.inf))
    radii = np.linalg.norm(z, axis=1)
    middle, quartile, edge = np.quantile(radii, [0.5, 0.75, 0.99])
    if not (seen.can_show_tails and edge > _HEAVY * middle > 0 and np.isfinite(sizes).all()):
        return
    columns, count, project = _heavy_directions(z, radii)
    outer = z[radii > quartile]
    before = seen.unbounded_logdensity(centre + sizes * outer)
    for stretch in _STRETCHES if count else ():
        moved = outer.copy()
        moved[:, columns] += (stretch - 1) * project(outer[:, columns])
        after = seen.unbounded_logdensity(centre + sizes * moved)
        log_weights = after - before + count * np.log(stretch)
        masses = np.nan_to_num(np.exp(log_weights), posinf=0) / len(z)
        reached = np.linalg.norm(moved, axis=1)
        if short := seen.shortfall(radii, reached, masses, quartile):
            yield Finding(
                Kind.HEAVY_TAIL,
                "The chains miss the far part of a heavy tail, in "
                f"{listed([seen.problem.names[column] for column in columns])}: at least "
                f"{short.expected:.1%} of the mass lies there, but {short.found:.1%} of the "
                "draws. Leave 'flow' out of layers= and raise num_draws, or write the tail "
                "as a normal with a random scale.",
            )
            return
        if masses.sum() < seen.least_share:  # no reason to ask the density farther out
            return


def _heavy_directions(
    z: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, int, Callable[[np.ndarray], np.ndarray]]:
    """The columns that grow with the radius, how many directions in them do, and a projector."""
    from scipy.linalg import eigh

    middle, first, last = np.quantile(radii, [0.5, 0.9, 0.95])
    inner, is_outer = z[radii <= middle], radii >= first
    # Drawn in, so that the few farthest draws do not decide alone.
    outer = z[is_outer] * np.minimum(1, last / radii[is_outer, None])
    columns = np.flatnonzero(np.mean(outer**2, axis=0) > _GROWTH * np.mean(inner**2, axis=0))
    if not 0 < _DRAWS_A_DIRECTION * len(columns) <= len(z):
        return columns, len(columns), lambda z: z
    near, far = (each[:, columns].T @ each[:, columns] / len(each) for each in (inner, outer))
    near += 1e-12 * np.eye(len(columns))
    growths, axes = eigh(far, near)
    axes = axes[:, growths > _GROWTH]
    return columns, axes.shape[1], lambda z: z @ axes @ (axes.T @ near)
