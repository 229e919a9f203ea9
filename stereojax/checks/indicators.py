"""R-hat and ESS in JAX, of the indicators of each column's quantiles. They need no moments."""

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.checks.mixing import is_ensemble, nested_mixing

_BATCHES = 2048  # of neighbouring draws, whose means give an ESS to within about a tenth


def indicator_mixing(values: Array, cuts: Array) -> tuple[Array, Array]:
    """The worst split R-hat and ESS of each column of ``values`` (chain, draw, column).

    They are of whether it lies below each row of ``cuts``, and NaN if that never changes.
    """
    num_chains, num_draws, width = values.shape
    size = max(min(values[..., 0].size // _BATCHES, num_draws // 8), 1)
    length = num_draws // 2 // size

    def of_one(cut: Array) -> tuple[Array, Array]:
        if is_ensemble(num_chains, num_draws):
            return nested_mixing((values <= cut).mean(axis=1, dtype=cut.dtype))
        batches = values[:, : 2 * length * size].reshape(2 * num_chains, length, size, width)
        return _of_batches((batches <= cut).mean(axis=2, dtype="float32"), size)

    varies = (values.min(axis=(0, 1)) <= cuts) & (cuts < values.max(axis=(0, 1)))
    r_hat, ess = (jnp.where(varies, each, jnp.nan) for each in jax.lax.map(of_one, cuts))
    return r_hat.max(axis=0), jnp.minimum(ess.min(axis=0), num_chains * num_draws)


def _of_batches(batches: Array, size: int) -> tuple[Array, Array]:
    """From the means (half chain, batch, column) of ``size`` indicators each."""
    count, length, _ = batches.shape
    means = batches.mean(axis=1)
    between, within = means.var(axis=0, ddof=1), (means * (1 - means)).mean(axis=0)
    r_hat = jnp.sqrt((within + between) / within * (1 - 1 / (length * size)))
    # Geyer's initial monotone sequence, over the chains as in Vehtari and others (2021).
    spectrum = jnp.fft.rfft((batches - means[:, None]).swapaxes(1, 2), 2 * length)
    covariances = jnp.fft.irfft((spectrum * spectrum.conj()).mean(axis=0))[:, :length] / length
    covariances = covariances + (between - covariances[:, 0] / (length - 1))[:, None]
    pairs = covariances[:, : length // 2 * 2].reshape(len(between), -1, 2).sum(axis=2)
    total = 2 * jnp.maximum(jax.lax.cummin(pairs, axis=1), 0).sum(axis=1) - covariances[:, 0]
    return r_hat, count * length * (within + between) / jnp.maximum(total, 0)
