"""Find chains that are left in a region of negligible mass."""

from jax import Array

from stereojax._staging import namespace

_NEGLIGIBLE = 20.0  # nats below the best region, beyond a quarter for each dimension's error


def find_stragglers(draws: Array, logdensity: Array, scores: Array) -> Array:
    """A flag for each chain, from a window with leading axes (chain, draw).

    A region's mass is about its density times its volume, and the scores give the volume. So
    neither the neck of a funnel nor a low, wide second mode counts as negligible.
    """
    xp, half, dimension = namespace(draws), logdensity.shape[1] // 2, draws.shape[2]
    # Where the density is flat, the range of all the draws stands in.
    steepness = xp.abs(scores) + 1 / (xp.ptp(draws, axis=(0, 1)) + 1e-30)
    log_mass = xp.mean(logdensity - xp.log(steepness).sum(axis=2), axis=1)
    has_scores = xp.all(xp.any(scores != 0, axis=2), axis=1)
    # The best of thousands of noisy figures would be far too high, so take one in sixteen.
    best = xp.sort(xp.where(has_scores, log_mass, -xp.inf))[-max(len(draws) // 16, 1)]
    deficit = best - log_mass
    # One that is still climbing may be on its way to a mode of its own.
    rise = logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)
    return (deficit > _NEGLIGIBLE + dimension / 4) & (rise < deficit / 10) & has_scores
