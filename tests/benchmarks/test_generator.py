"""The generated targets' truth, against answers that were found in other ways."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from benchmarks import yardstick
from benchmarks.generated import laws, maps, non_gaussian
from benchmarks.generated.calls import make_call
from benchmarks.generated.models import SCALE_PRIORS, ScalePrior, random_regression
from benchmarks.generated.quadrature import exact_posterior, given_hubs
from benchmarks.generated.targets import FIRST_FIELD, FIRST_MIXTURE, FIRST_UNLIKE, make_target


def seeds_of(family, count, largest):
    first = {"field": FIRST_FIELD, "mixture": FIRST_MIXTURE, "unlike": FIRST_UNLIKE}.get(family, 0)
    found = ((seed, make_target(seed)) for seed in range(first, first + 1000))
    suitable = (seed for seed, t in found if t.family == family and len(t.low) <= largest)
    return [next(suitable) for _ in range(count)]


def assert_density_is_that_of_the_draws(law):
    """The density's integral over a ball must be that ball's share of the draws."""
    generator = np.random.default_rng(1)
    x = law.draw(generator, 100_000)
    assert np.all((law.low <= x) & (x <= law.high))
    log_ratios = []
    for centre in x[:8]:  # small balls, in which the density changes little
        distances = np.linalg.norm((x - centre) / (sizes := maps.centres_and_sizes(x)[1]), axis=1)
        radius, dimension = np.quantile(distances, 0.005), x.shape[1]
        normals = generator.normal(size=(20_000, dimension + 2))
        inside = (normals / np.linalg.norm(normals, axis=1, keepdims=True))[:, :dimension]
        with np.errstate(all="ignore"):
            density = np.nan_to_num(np.exp(law.logdensity(centre + radius * sizes * inside)))
        ball = np.pi ** (dimension / 2) / special.gamma(dimension / 2 + 1) * radius**dimension
        error = np.sqrt(1 / 500 + density.var() / density.mean() ** 2 / len(density))
        log_ratios.append(np.log(density.mean() * ball * sizes.prod() / 0.005) / error)
    assert np.abs(log_ratios).max() < 4.5 and abs(np.sum(log_ratios)) < 4.5 * 8**0.5


def test_a_missed_modes_basin_is_measured():
    law = make_target(seeds_of("mixture", 1, 3)[0]).source
    x = law.draw(np.random.default_rng(0), 4000)
    assert np.isnan(law.missed_basin(x)) and 0 < law.missed_basin(x[:1]) < 1


@pytest.mark.parametrize("family", ["mixture", "unlike"])
def test_a_mixture_has_the_density_of_its_draws(family):
    for seed in seeds_of(family, 2, 3):
        assert_density_is_that_of_the_draws(make_target(seed).source)


@pytest.mark.parametrize("make", laws.BLOCKS, ids=lambda make: make.__name__)
def test_a_block_has_the_density_of_its_draws(make):
    assert_density_is_that_of_the_draws(make(np.random.default_rng(0), 2))


@pytest.mark.parametrize("make", [*maps.SHAPES, *maps.CONSTRAINTS], ids=lambda make: make.__name__)
def test_a_map_has_the_density_of_its_draws(make):
    generator = np.random.default_rng(0)
    base = maps.in_other_units(generator, laws._log_gamma(generator, 3))
    law = maps.mapped(generator, maps.mixed(generator, base), make)
    assert len(law.recipe) == 4
    assert_density_is_that_of_the_draws(law)


def test_a_missing_jacobian_is_noticed():
    law = laws.normal(None, 2)
    with pytest.raises(AssertionError):
        assert_density_is_that_of_the_draws(law._replace(draw=lambda g, n: 1.2 * law.draw(g, n)))


@pytest.mark.parametrize("seed", seeds_of("mapped", 6, 30))
def test_exact_draws_are_right_and_distorted_ones_wrong(seed):
    target, generator = make_target(seed), np.random.default_rng(seed)
    case, x = target.truth().case, target.source.draw(generator, 20_000)

    def is_right(x):
        return yardstick.score(case, x[:16_000].reshape(16, 1000, -1)).is_right

    centres, sizes = maps.centres_and_sizes(x)
    assert is_right(x)
    assert not is_right(x + 0.1 * sizes)
    assert not is_right(centres + 0.85 * (x - centres))
    first = case.report(x)[:, 0]
    assert not is_right(x[first > np.quantile(first, 0.02)])


@pytest.mark.parametrize("kind", SCALE_PRIORS)
def test_a_prior_has_the_density_of_its_draws(kind):
    prior, generator = ScalePrior(kind, 0.3), np.random.default_rng(0)
    grid = np.linspace(-30, 30, 60_001)
    below = np.exp(prior.log_density(grid)).cumsum() * (grid[1] - grid[0])
    logs = np.log([prior.draw(generator) for _ in range(4000)])
    assert abs(below[-1] - 1) < 1e-6
    assert stats.kstest(np.interp(logs, grid, below), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("seed", seeds_of("Gaussian", 4, 60) + seeds_of("field", 5, 60))
def test_the_effects_integrate_out_as_the_density_says(seed):
    """Given the hubs the density is Gaussian, so its own Hessian gives its integral exactly."""
    model = make_target(seed).source
    hubs, effects = np.split(model.simulated, model.edges[:1])
    logs = hubs if model.has_logs else np.log(hubs)

    def conditional(effects):
        return model.logdensity(jax.numpy.concatenate([hubs, effects]))

    covariance = np.linalg.inv(-jax.jit(jax.hessian(conditional))(effects))
    mean = effects + covariance @ jax.jit(jax.grad(conditional))(effects)
    integral = model.logdensity(np.append(hubs, mean)) + (0 if model.has_logs else logs.sum())
    integral += np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    found = given_hubs(model, list(logs[:, None]), list(range(len(hubs), model.edges[-1])))
    sizes = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found[0].item(), integral, atol=1e-5)
    np.testing.assert_allclose((found[1].ravel() - mean) / sizes, 0, atol=1e-5)
    np.testing.assert_allclose(found[2].ravel(), sizes, rtol=1e-5)


@pytest.mark.parametrize("seed", seeds_of("Gaussian", 2, 20))
def test_quadrature_agrees_with_importance_sampling(seed):
    model, generator = make_target(seed).source, np.random.default_rng(0)
    exact = exact_posterior(model, model.edges[:1], generator, 10)
    quantiles = exact.hub_quantiles if model.has_logs else np.log(exact.hub_quantiles)
    proposal = stats.t(3, quantiles[2], (quantiles[4] - quantiles[0]) / 3)
    logs = proposal.rvs((5000, quantiles.shape[1]), generator).clip(-100, 100)
    values = [given_hubs(model, list(row[:, None]), [])[0].item() for row in logs]
    weights = np.exp(values - proposal.logpdf(logs).sum(axis=1) - exact.log_evidence)
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / len(logs) ** 0.5
    misses = ((logs <= quantiles[:, None]) - yardstick.LEVELS[:, None, None]) * weights[:, None]
    assert np.all(np.abs(misses.mean(axis=1)) < 4.5 * misses.std(axis=1) / len(logs) ** 0.5)


@pytest.mark.parametrize("response", ["counts", "binary"])
def test_simulated_parameters_are_draws_from_their_posteriors(response):
    """Then the intercept's score, in any units that the data alone decide, has mean zero."""
    scores = []
    for seed in range(600):
        model = random_regression(np.random.default_rng(seed), response)
        step = 1e-5 * (np.arange(model.edges[-1]) == model.edges[0])
        rise = model.logdensity(model.simulated + step) - model.logdensity(model.simulated - step)
        scores.append(rise / 2e-5 / np.sqrt(model.y.sum() + model.prior_sizes[0] ** -2))
    assert abs(np.mean(scores)) < 4.5 * np.std(scores) / len(scores) ** 0.5 < 0.25


@pytest.mark.parametrize("seed", range(6))
def test_a_call_has_the_targets_density_in_its_own_structure_and_dtype(seed):
    target = make_target(seed)
    call = make_call(target, seed, "float32")
    starts = call.options.get("initial_positions")
    start = call.options["position"] if starts is None else jax.tree.map(lambda x: x[0], starts)
    value = jax.jit(call.logdensity)(start)
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)]).astype(float)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, target.logdensity(flat), rtol=1e-3, atol=0.01)
    assert make_target(seed).recipe == target.recipe


@pytest.mark.parametrize(
    "block",
    [
        *(
            non_gaussian.local_scales(kind, 20, is_centred)
            for kind in ("horseshoe", "regularised horseshoe", "R2D2", "many scales")
            for is_centred in (True, False)
        ),
        *(non_gaussian.one_scale(kind, 5) for kind in ("Laplace", "Laplace walk", "bounded walk")),
    ],
    ids=lambda block: block.name,
)
def test_a_sparse_prior_or_a_walk_has_the_density_of_its_draws(block):
    """By Stein's identity, with a function that vanishes at the bound."""

    def error(x):
        step = 1e-6 * np.eye(x.shape[1]) * x[:, None]
        slopes = (block.read(x[:, None] + step)[1] - block.read(x[:, None] - step)[1]) / 2e-6
        terms = np.tanh(x) / x * slopes + 1 - np.tanh(x) ** 2
        return np.abs(terms.mean(axis=0) / stats.sem(terms)).max()

    generator = np.random.default_rng(0)
    x = np.array([block.draw(generator) for _ in range(2000)])
    assert error(x) < 4.5 < error(1.3 * x)


@pytest.mark.parametrize(("response", "most"), [("binary", 1), ("occupancy", 4)])
def test_discrete_data_have_their_likelihood(response, most):
    predictor, other, values = np.full(20_000, 0.4), np.full(20_000, -0.7), np.arange(most + 1)
    y = non_gaussian._simulated(np.random.default_rng(0), response, predictor, other)
    logs = non_gaussian._log_likelihood(response, values[:, None], predictor[:1], other[:1])
    expected = len(y) * special.comb(most, values) * np.exp(logs)
    assert stats.chisquare(np.bincount(y.astype(int)), expected).pvalue > 1e-5
