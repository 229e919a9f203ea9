"""Random latent fields: regressions whose effects are series, or lie on a grid."""

import numpy as np
from numpy.random import Generator

from benchmarks.generated.laws import log_uniform
from benchmarks.generated.models import Factor

_KINDS = ("random walk", "smooth walk", "autoregression", "seasons", "grid")


def _whitening(generator: Generator, kind: str, size: int) -> np.ndarray:
    """The lower triangular matrix that makes a field's elements independent."""
    identity, back = np.eye(size), np.eye(size, k=-1)
    if kind == "random walk":
        return identity - back
    if kind == "smooth walk":
        return size * (identity - back) @ (identity - back)
    if kind == "autoregression":
        return identity - generator.uniform(-0.5, 0.99) * back
    if kind == "seasons":
        return np.tril(np.triu(np.ones((size, size)), -int(generator.integers(2, 12))))
    return identity - (back + np.eye(size, k=-round(size**0.5))) / 2


def random_fields(
    generator: Generator, design: np.ndarray, number: int
) -> list[tuple[Factor, str]]:
    """Fields over one index, a part of which has no data. Later ones may multiply a predictor."""
    count, found = len(design), list[tuple[Factor, str]]()
    size = round(log_uniform(generator, 3, 400 if number < 2 else 80))
    gap = int(generator.uniform(0, 0.3) * size)
    groups = (generator.integers(size - gap, size=count) + generator.integers(size)) % size
    for kind in generator.choice(_KINDS, max(number, 1), replace=False).tolist():
        is_centred, has_slopes = generator.random(2) < (0.6, 0.3 * bool(found))
        slopes = generator.normal(0.5, 1, count) if has_slopes else np.ones(count)
        factor = Factor(groups, size, slopes, bool(is_centred), _whitening(generator, kind, size))
        found.append((factor, f"{kind} of {size}, {'centred' if is_centred else 'non-centred'}"))
    return found
