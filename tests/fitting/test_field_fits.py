"""The parts of a field's fit, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import fields
from stereojax.density.target import Target
from stereojax.fitting.field import sparsity
from stereojax.fitting.field.hub_marginal import Approximation, toward_the_bulk
from stereojax.fitting.field.network import fit_units
from stereojax.fitting.field.refinement import fit_field
from stereojax.fitting.field.search import approximate
from stereojax.fitting.field.table import pruned, tabulate
from stereojax.geometry.field import features


def on_host(logdensity):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))

    def padded(points):
        blocks = np.resize(points, (-(-len(points) // 64), 64, points.shape[1]))
        return tuple(
            np.concatenate(x)[: len(points)] for x in zip(*map(evaluate, blocks), strict=True)
        )

    return Target.of(padded)


def gaussian(precision, mean):
    return lambda x: (-np.sum((x - mean) @ precision * (x - mean), 1) / 2, (mean - x) @ precision)


def pattern_of(evaluate, dimension):
    couplings = sparsity.find_couplings(evaluate, np.zeros(dimension), np.ones(dimension), float)
    return couplings and sparsity.make_pattern(couplings, [])


def approximated(logdensity, dimension, dtype=float, report=pytest.fail):
    start, evaluate, generator = np.zeros(dimension), on_host(logdensity), np.random.default_rng(0)
    found = approximate(evaluate, start, start + 0.3, start.astype(dtype), generator, report)
    return found, evaluate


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


def test_a_dense_factor_is_packed_with_little_padding_and_solved():
    children, parents = np.tril_indices(60, -1)
    links, places = sparsity.scheduled(children, parents)
    assert links.children.size < 1.1 * len(children)
    generator, lower, flat = np.random.default_rng(0), np.eye(60), np.zeros(links.children.size)
    flat[places] = generator.normal(0, 0.1, len(places))
    lower[children, parents] = -flat[places]
    values = generator.normal(size=60)
    found = links.solve(lambda chunk: flat.reshape(links.children.shape)[chunk], values.copy())
    np.testing.assert_allclose(lower @ found, values, atol=1e-12)


@pytest.mark.parametrize(("data", "most_kept"), [(10, 0.5), (1e-3, 1)])
def test_pruning_drops_only_links_that_do_not_matter(data, most_kept):
    steps = np.diff(np.eye(14), axis=0)
    precision = np.kron(steps.T @ steps, np.eye(14)) + np.kron(np.eye(14), steps.T @ steps)
    precision += data * np.eye(196)
    pattern = pattern_of(evaluate := gaussian(precision, 0), 196)
    table = tabulate(pattern, evaluate, np.zeros((1, 196)), np.ones(196))
    fewer = pruned(table, np.ones(1), np.random.default_rng(0))
    assert np.count_nonzero(fewer.coefficients) <= most_kept * np.count_nonzero(table.coefficients)
    found = fewer.spread(np.eye(196))
    assert np.sum((found @ precision @ found.T - np.eye(196)) ** 2) / 2 < 0.05  # the roughness


def test_the_volume_of_a_large_skewed_field_is_that_at_its_mode():
    def counts(x):
        return np.sum(3 * x - np.exp(x), axis=1), 3 - np.exp(x)

    starts = np.log(3) + np.linspace(-1, 1, 21)[:, None] * np.ones(2000)
    table = tabulate(pattern_of(counts, 2000), counts, starts, np.ones(2000))
    np.testing.assert_allclose(table.log_marginal, 2000 * (2.5 * np.log(3) - 3), atol=1.5)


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


@pytest.mark.parametrize(
    ("limit", "dtype", "words"),
    [
        (("search.MAX_DIMENSION", 21), float, "only among up to 21 parameters"),
        (("search._MAX_ROUNDS", 1), float, "bound of 1 rounds"),
        (("sparsity.MAX_LINKS", 10), float, "too many couplings"),
        (None, np.float32, "jax_enable_x64"),
    ],
)
def test_the_search_reports_a_limit_that_it_meets(limit, dtype, words, monkeypatch):
    if limit:
        monkeypatch.setattr(f"stereojax.fitting.field.{limit[0]}", limit[1])
    reports = []
    approximated(fields.level(20).logdensity, 22, dtype, reports.append)
    assert len(set(reports)) == 1 and words in reports[0]


def test_couplings_that_only_a_longer_memory_shows_are_found():
    lags = np.abs(np.arange(40) - np.arange(40)[:, None])
    y = np.sin(np.arange(40) / 8)

    def logdensity(x):
        curve = jnp.exp(-((lags * jnp.exp(-x[0])) ** 2)) @ x[1:]
        return -(x[0] ** 2) / 8 - x[1:] @ x[1:] / 2 - 8 * jnp.sum((y - curve) ** 2)

    found, evaluate = approximated(logdensity, 41)
    assert found.roughness(evaluate, np.random.default_rng(0), holds_hubs=True) < 1e-3


def test_a_hub_comes_back_from_where_its_marginal_is_linear():
    y = np.random.default_rng(0).normal(size=30)

    def logdensity(x):
        log_scale = np.log(100) + jax.nn.log_sigmoid(x[0])
        prior = log_scale + jax.nn.log_sigmoid(-x[0]) - 30 * log_scale
        return prior - x[1:] @ x[1:] * jnp.exp(-2 * log_scale) / 2 - 50 * jnp.sum((x[1:] - y) ** 2)

    evaluate, generator = on_host(logdensity), np.random.default_rng(0)
    pattern = sparsity.make_pattern(
        sparsity.find_couplings(evaluate, np.r_[-4, y], np.full(31, 0.1), float), [0]
    )
    centre = tabulate(pattern, evaluate, np.r_[12, y][None], np.full(31, 0.1))
    found = Approximation(pattern, centre, 200 * np.eye(1, 31))
    for _ in range(8):
        found = toward_the_bulk(found, evaluate, 8, generator)[0]
    assert abs(found.centre.points[0, 0] - np.log(y.std() / 100)) < 0.4  # three spreads


def test_a_network_does_not_follow_a_jump_between_two_rows():
    def inputs(hub):
        return np.c_[np.ones_like(hub), hub]

    rows, between = np.linspace(-(3**0.5), 3**0.5, 400), np.linspace(-1, 1, 20001)
    jump = np.tile(rows[:, None] > 0, 3).astype(float) / 4
    units = fit_units(inputs(rows), jump, np.ones(400), np.random.default_rng(0))
    fitted = features(inputs(between), units.hidden)[0] @ units.regress(jump)[0]
    slopes = np.gradient(fitted[:, 0], between)
    assert 1 < slopes.max() / jump.max() < 10  # a jump between two rows would have over 100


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


@pytest.mark.parametrize("seed", range(3))
def test_a_neck_in_which_the_links_follow_a_hub_does_not_spoil_the_bulk(seed):
    generator = np.random.default_rng(seed)
    found, evaluate = approximated(fields.gappy_autoregression(60).logdensity, 63)
    layer = fit_field(found, found.points(generator.normal(size=(99, 3))), evaluate, generator)
    scores = evaluate.inside([layer])(w := generator.normal(size=(256, 63)))[1]
    # Given the hubs the field is Gaussian, so an exact layer leaves the score -w.
    assert np.median(np.sum((scores + w)[:, 3:] ** 2, axis=1)) < 0.1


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


@pytest.mark.parametrize(("index", "is_found"), [(1, False), (5, True)])
def test_a_hub_without_a_variance_gets_no_field(index, is_found):
    def logdensity(x):
        log_scale = jnp.tanh(x[0])
        field = -jnp.sum(x[1:] ** 2) * jnp.exp(-2 * log_scale) / 2 - 20 * log_scale
        return field - (1 + index) / 2 * jnp.log1p(x[0] ** 2 / index)

    reports = []
    found, _ = approximated(logdensity, 21, report=reports.append)
    assert (found is not None) == is_found
    assert any("too heavy a tail" in each for each in reports) != is_found
