import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import stereojax as sj
from tests.helpers import MAX_Z, family, quietly
from tests.interop import schools

ZEROS = np.zeros(3)
OTHER = jax.random.key(99)


def truth(df):
    """The integral of `family`."""
    return -3 * stats.t.logpdf(0, df)


def assert_near(found, expected, most=0.02):
    assert 0 < found.error < most and abs(found.log_evidence - expected) < MAX_Z * found.error


@pytest.mark.parametrize("df", [1, 30])
def test_heavy_and_light_tails(key, df):
    assert_near(sj.evidence(OTHER, sj.sample(key, family(df=df), ZEROS)), truth(df))


@pytest.mark.slow
def test_the_error_covers_the_truth_at_its_nominal_rate():
    """Each run has a warm-up of its own. The squared z-scores must follow a χ²."""
    keys, squares = jax.random.split(jax.random.key(0), (40, 2)), []
    for first, second in keys:
        found = sj.evidence(
            second, quietly(first, family(df=2), ZEROS, num_warmup=150, num_draws=300)
        )
        squares.append(((found.log_evidence - truth(2)) / found.error) ** 2)
    assert 1e-4 < stats.chi2.cdf(sum(squares), len(keys)) < 1 - 1e-4


def regression():
    generator = np.random.default_rng(0)
    design, y = generator.normal(size=(30, 5)), generator.normal(size=30)
    normal = jax.scipy.stats.norm.logpdf
    expected = stats.multivariate_normal(cov=np.eye(30) + 4 * design @ design.T).logpdf(y)
    return lambda b: normal(b, 0, 2).sum() + normal(y, design @ b).sum(), np.zeros(5), expected


def cauchy():
    expected = 50.5 * np.log(np.pi) - special.gammaln(50.5)
    return sj.targets.student_t(100, 1).logdensity, np.zeros(100), expected


START = {"mu": 0.0, "log_tau": 0.0, "theta": np.zeros(8)}
MODELS = {
    "conjugate regression": regression,
    "cauchy": cauchy,
    "product of cauchys": lambda: (
        sj.targets.product_t(20, 1).logdensity,
        np.zeros(20),
        20 * np.log(np.pi),
    ),
    "funnel": lambda: (
        sj.targets.funnel().logdensity,
        np.zeros(10),
        5 * np.log(2 * np.pi) + np.log(3),
    ),
    "centred schools": lambda: (schools.centred, START, schools.log_evidence()),
    "non-centred schools": lambda: (schools.non_centred, START, schools.log_evidence()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_against_closed_forms_and_quadrature(key, name):
    logdensity, position, expected = MODELS[name]()
    assert_near(sj.evidence(OTHER, sj.sample(key, logdensity, position)), expected)


def test_kept_and_loaded_results(key, tmp_path):
    whole, kept = (sj.sample(key, family(), ZEROS, keep=keep) for keep in (None, jnp.exp))
    assert_near(sj.evidence(OTHER, kept), truth(5))
    for name, result in (("whole", whole), ("kept", kept)):
        result.save(tmp_path / name)
    assert sj.evidence(OTHER, sj.load(tmp_path / "whole"), family()) == sj.evidence(OTHER, whole)
    with pytest.raises(ValueError, match=r"evidence\(key, result, logdensity\)"):
        sj.evidence(OTHER, sj.load(tmp_path / "whole"))
    with pytest.raises(ValueError, match="made with keep="):
        sj.evidence(OTHER, sj.load(tmp_path / "kept"), family())


def test_a_given_density_may_differ_by_a_constant_and_no_more(key, tmp_path):
    result = sj.sample(key, family(), ZEROS)
    result.save(tmp_path / "result")
    for each in (result, sj.load(tmp_path / "result")):
        assert_near(sj.evidence(OTHER, each, family(offset=3)), truth(5) + 3)
        with pytest.raises(ValueError, match="logdensity is another density"):
            sj.evidence(OTHER, each, family(df=5.1))
    walled = sj.sample(key, family(wall=0), ZEROS)  # which differs only where there is no draw
    with pytest.raises(ValueError, match="logdensity is another density"):
        sj.evidence(OTHER, walled, family())


def test_little_overlap_is_warned_of_and_a_wide_sphere_is_not_the_reference(key):
    result = sj.sample(key, family(), ZEROS)
    fitted = result.fitted_projection or result.projection
    wide = dataclasses.replace(
        result, projection=sj.Projection(ZEROS, radius=300.0), fitted_projection=None
    )
    with pytest.warns(sj.SamplingWarning, match="overlaps the posterior too little"):
        assert sj.evidence(OTHER, wide).warnings
    assert_near(sj.evidence(OTHER, dataclasses.replace(wide, fitted_projection=fitted)), truth(5))


def test_a_projection_that_reaches_no_draw_gives_a_warning(key):
    result = sj.sample(key, lambda x: -x @ x / 2, ZEROS, method="sss")
    broken = result.projection.replace(radius=np.float64(0))
    with pytest.warns(sj.SamplingWarning, match="overlaps the posterior too little"):
        found = sj.evidence(OTHER, dataclasses.replace(result, fitted_projection=broken))
    assert np.isnan(found.log_evidence) and found.error == np.inf


def test_rounding_does_not_pass_for_another_density_when_none_is_given(key):
    """An ill-conditioned density in float32 rounds differently in each program that holds it."""
    result = sj.sample(key, family(), np.zeros(3))
    noise = np.random.default_rng(0).normal(0, 0.01, result.logdensity.shape)
    rounded = dataclasses.replace(result, logdensity=result.logdensity + noise)
    found, exact = (sj.evidence(key, each) for each in (rounded, result))
    assert abs(found.log_evidence - exact.log_evidence) < MAX_Z * exact.error
    with pytest.raises(ValueError, match="another density"):
        sj.evidence(key, rounded, family())


@pytest.mark.parametrize(("rate", "is_coarse"), [(3, False), (1e5, True)])
def test_the_error_includes_the_rounding_of_large_counts_in_float32(key, rate, is_coarse):
    y = np.random.default_rng(0).poisson(rate, 100)

    def logdensity(x):  # of the log of the rate over its guess, with an exponential prior
        return x - jnp.exp(x) + jax.scipy.stats.poisson.logpmf(y, rate * jnp.exp(x)).sum()

    exact = special.gammaln(y.sum() + 1) - (y.sum() + 1) * np.log(len(y) + 1 / rate)
    exact -= np.log(rate) + special.gammaln(y + 1).sum()
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        found = sj.evidence(key, sj.sample(key, logdensity, 0.0, num_draws=200))
    assert abs(found.log_evidence - exact) < MAX_Z * found.error
    assert any("Rounding" in text for text in found.warnings) == is_coarse == (found.error > 0.02)
