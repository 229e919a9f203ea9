"""The parts of a field's fit, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import fields
from stereojax.fitting import sparsity
from stereojax.fitting.field import fit_field
from stereojax.fitting.field_search import approximate
from stereojax.fitting.table import tabulate


def on_host(logdensity):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))

    def padded(points):
        blocks = np.resize(points, (-(-len(points) // 64), 64, points.shape[1]))
        return tuple(
            np.concatenate(x)[: len(points)] for x in zip(*map(evaluate, blocks), strict=True)
        )

    return padded


def gaussian(precision, mean):
    return lambda x: (-np.sum((x - mean) @ precision * (x - mean), 1) / 2, (mean - x) @ precision)


def pattern_of(evaluate, dimension):
    couplings = sparsity.find_couplings(evaluate, np.zeros(dimension), np.ones(dimension), float)
    return couplings and sparsity.make_pattern(couplings, [])


def approximated(logdensity, dimension):
    start, evaluate = np.zeros(dimension), on_host(logdensity)
    return approximate(evaluate, start, start + 0.3, start, np.random.default_rng(0)), evaluate


@pytest.mark.parametrize(
    ("dimension", "share", "has_sum"),
    [(30, 0, False), (30, 0.1, False), (30, 1, False), (120, 0.01, False), (120, 0.01, True)],
)
def test_a_table_has_the_mean_covariance_and_volume_of_a_gaussian(dimension, share, has_sum):
    generator = np.random.default_rng(dimension)
    root = np.eye(dimension) + generator.normal(0, 0.3, (dimension,) * 2) * (
        generator.random((dimension,) * 2) < share
    )
    root[:, 0] += 0.2 * bool(share)  # an intercept
    weights = generator.uniform(1, 2, dimension) * (np.arange(dimension) > 9) * has_sum
    precision, mean = root.T @ root + np.outer(weights, weights), generator.normal(size=dimension)
    pattern = pattern_of(evaluate := gaussian(precision, mean), dimension)
    assert (pattern.normal is not None) == has_sum
    table = tabulate(pattern, evaluate, np.zeros((3, dimension)), np.ones(dimension)).rows([2])
    found = table.spread(np.eye(dimension))
    np.testing.assert_allclose(found @ precision @ found.T, np.eye(dimension), atol=1e-5)
    np.testing.assert_allclose(table.whitened(np.eye(dimension)), found.T, atol=1e-9)
    np.testing.assert_allclose(table.points[0], mean, atol=1e-4)
    np.testing.assert_allclose(table.log_marginal, -np.linalg.slogdet(precision)[1] / 2, atol=1e-5)


def test_a_long_chain_takes_few_colours_links_and_chunks():
    def walk(x):
        steps = np.diff(x, prepend=0)
        return -np.sum(steps**2, 1) / 2, np.diff(steps, append=0)

    pattern = pattern_of(walk, 2000)
    assert pattern.colours.max() < 4 and pattern.links.children.size < 4 * 2000
    assert len(pattern.links.children) < 30


def test_a_large_dense_field_is_given_up_after_a_few_rows():
    root, counts = np.random.default_rng(0).normal(size=(3000, 5)), []

    def dense(x):
        counts.append(len(x))
        return None, -x - x @ root @ root.T

    assert pattern_of(dense, 3000) is None and sum(counts) < 600


def test_the_hubs_gaussian_is_near_their_quadrature():
    model = fields.level(100)
    found, _ = approximated(model.logdensity, model.dimension)
    assert sorted(found.pattern.hubs) == [0, 1]
    low, middle, high = model.hub_quantiles(np.array([0.16, 0.5, 0.84]))
    spreads = np.linalg.norm(found.axes[:, :2], axis=0)
    assert np.all(abs(found.centre.points[0, :2] - middle) < spreads)
    assert np.all(abs(np.log(2 * spreads / (high - low))) < np.log(1.5))


def test_the_fit_turns_a_walk_into_white_noise_at_any_size_of_step():
    def walk(x):
        steps = jnp.diff(x[1:], prepend=0)
        return -(x[0] ** 2) / 2 - jnp.sum(steps**2 * jnp.exp(-2 * x[0]) / 2 + x[0])

    generator, (found, evaluate) = np.random.default_rng(0), approximated(walk, 21)
    layer = fit_field(found, found.points(generator.normal(size=(99, 1))), evaluate, generator)
    normals = generator.normal(size=(300, 21))
    draws = np.c_[normals[:, 0], np.exp(normals[:, :1]) * normals[:, 1:].cumsum(axis=1)]
    lengths = (np.linalg.norm(w[:, 1:], axis=1) for w in (layer._preimage(draws), normals))
    np.testing.assert_allclose(*lengths, rtol=0.01)


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -x @ x / 2,
        lambda x: jnp.sum(3 * x - jnp.exp(x)),
        lambda x: -jnp.sum(x[:20] ** 2 / 8 + x[20:] ** 2 * jnp.exp(-2 * x[:20]) / 2 + x[:20]),
    ],
    ids=["Gaussian", "skewed", "a scale for each coordinate"],
)
def test_no_field_is_found_where_there_is_none(logdensity):
    assert approximated(logdensity, 40)[0] is None
