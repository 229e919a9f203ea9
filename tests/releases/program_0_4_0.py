"""A user's program for release 0.4.0, which uses every name that it added. Never edit it."""

import sys
import warnings
from pathlib import Path

import bambi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pymc as pm
from scipy import stats

import stereojax as sj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error", sj.SamplingWarning)
folder, key = Path(sys.argv[1]), jax.random.key(0)


def near(value, expected, tolerance):
    np.testing.assert_allclose(value, expected, rtol=0, atol=tolerance)


def around(centre):
    return lambda x: -jnp.sum((x - centre) ** 2) / 2


# Whole fits under vmap. With an ESS of 1000 a standard normal's mean has an error of 0.032.
def fit(key, centre):
    return sj.pure_sample(key, around(centre), jnp.zeros(2), layers=("affine", "radial"))


fits = jax.jit(jax.vmap(fit))(jax.random.split(key, 2), jnp.array([1.0, 5.0]))
assert isinstance(fits, sj.PureResult) and fits.is_trusted.all() and not fits.warnings
assert not np.any(list(fits.flags.values())) and fits.logdensity.shape == (2, 16, 1000)
assert fits.r_hat.max() < 1.05 and fits.ess.min() > 1000 and not fits.divergence_rate.any()
assert fits.num_evaluations.min() >= 16_000 and fits.num_warmup_evaluations.min() > 0
near(fits[1].draws.mean(), 5, 0.15)
near(fits.log_evidence, np.log(2 * np.pi), 4.5 * fits.evidence_error.max())

# Kernels
kernel = sj.shmc(around(0), 0.3, 4, max_bend=4.0)
states = jax.vmap(kernel.init)(jax.random.split(key, 16), jnp.zeros((16, 2)))
kernel, states = kernel.with_density(key, around(0.5), states)
near(sj.run(key, kernel, states, 1000)[1].draws.mean(), 0.5, 0.15)


# Summaries, and relabellings
def exchangeable(p):
    return jnp.logaddexp(*(around(sign * jnp.array([-6, 6]))(p["means"]) for sign in (1, -1)))


start = {"means": np.array([-6.0, 6]), "other": 0.0}
result = sj.sample(0, lambda p: exchangeable(p) - p["other"] ** 2 / 2, start, var_names="~other")
assert set(result.draws) == {"means"} and 0 < result.modes.least_basin < 1
assert result.summary().notes and len(sj.diagnostics.summary(result.draws, "means").names) == 2
labels = {"coords": {"part": ["a", "b"]}, "dims": {"means": ["part"]}}
table = result.relabelled().summary(["means"], **labels).to_pandas()
assert list(table.index) == ["means[a]", "means[b]"] and table["mcse_sd"].max() < 0.032
near(np.sort(table["mean"]), [-6, 6], 4.5 * table["mcse_mean"].max())
assert result.to_arviz(**labels).posterior["means"].dims[-1] == "part"


# Discrete unknowns, and what ArviZ needs. A label's share has an error under 0.016.
def labelled():
    mean = numpyro.sample("mean", dist.Normal(2.0 * numpyro.sample("label", dist.Bernoulli(0.5))))
    numpyro.sample("y", dist.Normal(mean), obs=np.array([2.0]))


with pm.Model() as model:
    pm.Normal("y", pm.Normal("mean", 2 * pm.Bernoulli("label", 0.5)), observed=[2.0])

asked = {"log_likelihood": True, "posterior_predictive": True}
likelihoods = stats.norm([0, 2], 2**0.5).pdf(2)
for interface, each in ((sj.interop.numpyro, labelled), (sj.interop.pymc, model)):
    result = interface.sample(0, each, **asked)
    near(result.draws["label"].mean(), likelihoods[1] / likelihoods.sum(), 0.07)
    near(result.log_likelihood["y"][..., 0], stats.norm(result.draws["mean"]).logpdf(2), 1e-9)
    near(result.posterior_predictive["y"].mean(), result.draws["mean"].mean(), 0.15)
    result.save(folder / "result.npz")
    found = sj.evidence(1, sj.load(folder / "result.npz"), each)
    near(found.log_evidence, np.log(likelihoods.mean()), 4.5 * found.error)

program = """data { real y; } parameters { real x; } model { y ~ normal(x, 1); }
generated quantities { real log_lik = normal_lpdf(y | x, 1); real y_rep = normal_rng(x, 1); }"""
data = pandas.DataFrame({"y": 2 + np.tile([-1.0, 1.0], 50)})
for result in (
    sj.interop.stan.sample(0, program, {"y": 2.0}, **asked),
    sj.interop.bambi.sample(0, bambi.Model("y ~ 1", data), **asked),
):
    (predicted,), (pointwise,) = (
        result.posterior_predictive.values(),
        result.log_likelihood.values(),
    )
    assert pointwise.shape == predicted.shape and pointwise.max() < 0
    near(predicted.mean(), 2, 0.2)
print("done")
