"""The calls behind the stored files of each release, and the truth that judges them.

A release's files are written once, by that release, from a checkout of it:

    PYTHONPATH=CHECKOUT python tests/releases/runs.py tests/fixtures/VERSION [NAME ...]

Never change a call here. A checkpoint resumes only for the call that began it.
"""

import datetime
import importlib
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import stereojax as sj

NUM_STORED = 4  # draws a chain
DAYS = [datetime.date(2020, 1, day) for day in (1, 2)]
GROUP_COUNTS = np.array([60, 24, 16, 20])  # of groups with 0, 1, 2 and 3 successes in 3
SEEN = np.linspace(-0.2, 1, 16)
FIELD = {"layers": ("affine", "radial", "field"), "num_warmup": 60}  # short, for small files


def turned(angle, centre):
    return np.mod(angle - centre + np.pi, 2 * np.pi) - np.pi


def hierarchy(**options):
    """Neal's funnel, written for the scale itself."""

    def logdensity(p):
        log_scale = jnp.log(p["scale"])
        return -(log_scale**2) / 2 - 5 * log_scale - jnp.sum((p["x"] / p["scale"]) ** 2) / 2

    start, bounds = {"scale": 1.0, "x": np.zeros(4)}, ({"scale": 0}, None)
    return sj.sample(jax.random.key(0), logdensity, start, bounds=bounds, **options)


def flow(**options):
    def logdensity(x):
        return -((x[0] + x[1]) ** 2 + (x[0] - x[1] - (x[0] + x[1]) ** 2) ** 2) / 2

    layers = ("affine", "radial", "flow")
    return sj.sample(jax.random.key(0), logdensity, np.zeros(2), layers=layers, **options)


def limits(**options):
    """Every kind of bound and of period, in float32."""

    def logdensity(x):
        return -x[0] + x[1] + jnp.log(x[2] + 1) + 4 * jnp.cos(x[3] - 3) + jnp.cos(x[4])

    return sj.sample(
        jax.random.key(0),
        logdensity,
        np.array([2, 0, 0, 0, 1], np.float32),
        bounds=([1, -np.inf, -1, -np.inf, 0], [np.inf, 2, 3, np.inf, np.inf]),
        period=[np.inf, np.inf, np.inf, 2 * np.pi, 2 * np.pi],
        **options,
    )


def bend():
    class Bend(sj.Layer):
        amount: jax.Array

        def forward(self, w):
            return w.at[1].add(self.amount * w[0] ** 2)

        def inverse(self, x):
            return x.at[1].add(-self.amount * x[0] ** 2)

        def log_jacobian(self, w):
            return 0.0

    return Bend(0.0)


def own_layer(**options):
    def logdensity(x):
        return -(x[0] ** 2 + (x[1] - 2 * x[0] ** 2) ** 2) / 2

    layers = ("affine", "radial", bend())
    return sj.sample(jax.random.key(0), logdensity, np.zeros(2), layers=layers, **options)


def black_box(**options):
    logdensity = sj.black_box(lambda x: -np.abs(x - 1).sum(axis=1), batched=True)
    return sj.sample(jax.random.key(0), logdensity, np.zeros(2), **options)


def field(**options):
    """A random walk whose step has a standard normal log."""

    def logdensity(x):
        steps = jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])
        return -(x[0] ** 2 + steps @ steps) / 2 - len(steps) * x[0]

    return sj.sample(jax.random.key(0), logdensity, np.zeros(13), **options)


def _on_a_grid(log_masses, grid, values):
    """The distribution function, by quadrature."""
    masses = special.softmax(log_masses)
    return [np.interp(values, grid, np.cumsum(masses) - masses / 2)]


def bounded_field(**options):
    """Positive effects round 0.4, which are seen with a noise of 0.3."""

    def logdensity(p):
        prior = jnp.sum((p["effects"] - 0.4) ** 2) * jnp.exp(-2 * p["log_scale"]) / 2
        likelihood = jnp.sum((SEEN - p["effects"]) ** 2) / 0.18
        return -prior - likelihood - len(SEEN) * p["log_scale"] - 2 * (p["log_scale"] + 1.5) ** 2

    start, bounds = {"log_scale": 0.0, "effects": np.ones_like(SEEN)}, ({"effects": 0}, None)
    return sj.sample(jax.random.key(0), logdensity, start, bounds=bounds, **FIELD, **options)


def _bounded_field_shares(draws):
    grid = np.linspace(-5, 1, 1201)
    variance = np.exp(2 * grid)[:, None]
    share = variance / (variance + 0.09)  # of the way from 0.4 to what was seen
    positive = stats.norm.logcdf((0.4 + share * (SEEN - 0.4)) / (0.3 * np.sqrt(share)))
    terms = stats.norm(0.4, np.sqrt(variance + 0.09)).logpdf(SEEN) + positive
    return _on_a_grid(terms.sum(axis=1) - 2 * (grid + 1.5) ** 2, grid, draws["log_scale"])


def skewed_field(**options):
    """Three binary outcomes a group; x[0] is the log of the effects' scale."""
    successes = np.repeat(np.arange(4), GROUP_COUNTS)

    def logdensity(x):
        odds = jnp.exp(x[0]) * x[1:] - 1
        return jnp.sum(successes * odds - 3 * jnp.logaddexp(0, odds)) - x @ x / 2

    start = np.zeros(1 + len(successes))
    return sj.sample(jax.random.key(0), logdensity, start, **FIELD, **options)


def _skewed_field_shares(x):
    grid, effects = np.linspace(-3, 4, 1401), np.linspace(-7, 7, 701)
    odds = np.exp(grid)[:, None] * effects - 1
    terms = np.multiply.outer(np.arange(4), odds) - 3 * np.logaddexp(0, odds) - effects**2 / 2
    return _on_a_grid(GROUP_COUNTS @ special.logsumexp(terms, 2) - grid**2 / 2, grid, x[..., 0])


def two_modes(**options):
    def logdensity(x):
        return jnp.logaddexp(np.log(3) - jnp.sum((x - 6) ** 2) / 2, -jnp.sum((x + 6) ** 2) / 2)

    return sj.sample(jax.random.key(0), logdensity, np.full(2, 6.0), **options)


def stan(**options):
    program = """data { int count; } parameters { real<lower=0> rate; }
    model { rate ~ gamma(2, 1); count ~ poisson(rate); }
    generated quantities { real wait = exponential_rng(rate); }"""
    return sj.interop.stan.sample(jax.random.key(0), program, {"count": 3}, **options)


def _numpyro_model(with_angle):
    numpyro = importlib.import_module("numpyro")
    dist, reparam = numpyro.distributions, numpyro.infer.reparam

    def model(count):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("count", dist.Poisson(rate), obs=count)
        if with_angle:
            with numpyro.handlers.reparam(config={"angle": reparam.CircularReparam()}):
                numpyro.sample("angle", dist.VonMises(3.0, 4.0))

    return model


def numpyro_angle(**options):
    return sj.interop.numpyro.sample(jax.random.key(0), _numpyro_model(True), (3,), **options)


def numpyro_rbg(**options):
    key = jax.random.key(0, impl="rbg")
    return sj.interop.numpyro.sample(key, _numpyro_model(False), (3,), **options)


def numpyro_started(**options):
    strategy = importlib.import_module("numpyro").infer.init_to_median
    return sj.interop.numpyro.sample(
        jax.random.key(0), _numpyro_model(False), (3,), init_strategy=strategy, **options
    )


def constrained(**options):
    positive = importlib.import_module("numpyro").distributions.constraints.positive

    def logdensity(p):
        return 4 * jnp.log(p["rate"]) - 2 * p["rate"]

    return sj.interop.numpyro.sample_constrained(
        jax.random.key(0), logdensity, {"rate": 1.0}, {"rate": positive}, **options
    )


def _pymc_model():
    pm = importlib.import_module("pymc")
    with pm.Model(coords={"day": ["Monday"]}) as model:
        pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=[3], dims="day")
        pm.VonMises("angle", 3, 4)
    return model


def pymc_angle(**options):
    return sj.interop.pymc.sample(jax.random.key(0), _pymc_model(), **options)


def pymc_rbg(**options):
    return sj.interop.pymc.sample(jax.random.key(0, impl="rbg"), _pymc_model(), **options)


def pymc_started(**options):
    return sj.interop.pymc.sample(jax.random.key(0), _pymc_model(), initvals={"rate": 2}, **options)


def pymc_reported(**options):
    """A summed variable, a stand-in, dates as labels, and all that a report needs."""
    pm = importlib.import_module("pymc")
    with pm.Model(coords={"day": DAYS}) as model:
        pm.Poisson("count", pm.Gamma("rate", 2, 1) / 2, observed=[1, 2], dims="day")
        pm.Normal("near_label", pm.Bernoulli("label", 0.3))
        pm.Deterministic("unwanted", pm.Normal("near_size", pm.Poisson("size", 200)) ** 2)
    asked = {"log_likelihood": True, "posterior_predictive": True, "var_names": "~unwanted"}
    return sj.interop.pymc.sample(jax.random.key(0), model, **asked, **options)


def _reported_shares(draws):
    law, jitter = stats.poisson(200), np.random.default_rng(0).random(draws["size"].shape)
    return [
        *_model_shares(draws),
        stats.norm.cdf(draws["near_label"] - draws["label"]),
        law.cdf(draws["size"]) - jitter * law.pmf(draws["size"]),
    ]


def _bambi_model():
    bambi, pandas = map(importlib.import_module, ("bambi", "pandas"))
    table = pandas.DataFrame({"kind": list("ab") * 3, "group": list("uuvvww"), "y": np.zeros(6)})
    scale = bambi.Prior("LogNormal", mu=0, sigma=1e-4)  # which is as good as known
    priors = {"kind|group": bambi.Prior("Normal", mu=0, sigma=scale), "sigma": 1}
    return bambi.Model("y ~ 0 + (0 + kind|group)", table, priors=priors)


def bambi_groups(**options):
    return sj.interop.bambi.sample(jax.random.key(0), _bambi_model(), **options)


def _model_shares(draws):
    shares = [stats.gamma(5, scale=0.5).cdf(draws["rate"])]
    if "angle" in draws:
        shares.append(stats.vonmises(4).cdf(turned(draws["angle"], 3)))
    return shares


# Each call, and what makes its draws uniform on (0, 1) if they are right.
RUNS = {
    hierarchy: lambda p: stats.norm.cdf([np.log(p["scale"]), p["x"][..., 0] / p["scale"]]),
    flow: lambda x: stats.norm.cdf([x.sum(-1), x[..., 0] - x[..., 1] - x.sum(-1) ** 2]),
    limits: lambda x: [
        np.exp(1 - x[..., 0]),
        np.exp(x[..., 1] - 2),
        ((x[..., 2] + 1) / 4) ** 2,
        stats.vonmises(4).cdf(turned(x[..., 3], 3)),
        stats.vonmises(1).cdf(turned(x[..., 4], 0)),
    ],
    own_layer: lambda x: stats.norm.cdf([x[..., 0], x[..., 1] - 2 * x[..., 0] ** 2]),
    black_box: lambda x: np.moveaxis(stats.laplace(1).cdf(x), -1, 0),
    field: lambda x: stats.norm.cdf([x[..., 0], (x[..., 7] - x[..., 6]) * np.exp(-x[..., 0])]),
    bounded_field: _bounded_field_shares,
    skewed_field: _skewed_field_shares,
    pymc_reported: _reported_shares,
    bambi_groups: lambda p: stats.norm(0, 0.5**0.5).cdf([p["kind|group"][..., 1, 0]]),
    two_modes: lambda x: [0.75 * stats.norm(6).cdf(x[..., 0]) + stats.norm(-6).cdf(x[..., 0]) / 4],
} | dict.fromkeys(
    [
        numpyro_angle,
        numpyro_rbg,
        numpyro_started,
        constrained,
        pymc_angle,
        pymc_rbg,
        pymc_started,
        stan,
    ],
    _model_shares,
)


def on_the_sphere(dimension):
    """A point at which a stored projection is compared with what its release made of it."""
    z = np.linspace(-1, 0.6, dimension + 1)
    return z / np.linalg.norm(z)


def write(run, folder):
    """A result; and checkpoints that stopped in sampling, and late in warm-up."""
    folder.mkdir(parents=True)
    replace, states = os.replace, []

    def keeping_states(source, target):
        if Path(target).name == "state.npz" and not any(folder.glob("sampling/draws-*")):
            states.append(Path(source).read_bytes())
        replace(source, target)

    with mock.patch("os.replace", keeping_states):
        result = run(num_draws=NUM_STORED, checkpoint=folder / "sampling")
    (folder / "sampling" / ".lock").unlink(missing_ok=True)
    (folder / "warmup").mkdir()
    (folder / "warmup" / "state.npz").write_bytes(states[-3])
    result.save(folder / "result.npz")
    z = on_the_sphere(result.projection.loc.size)
    np.savez(
        folder / "expected.npz",
        *jax.tree.leaves(result.draws),
        image=result.projection.forward(z),
        log_jacobian=result.projection.log_jacobian(z),
    )
    print(sj.__version__, run.__name__, result.reason)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # fixes their number before PyMC is imported
    warnings.simplefilter("ignore", sj.SamplingWarning)
    for each in RUNS:
        if each.__name__ in sys.argv[2:] or not sys.argv[2:]:
            write(each, Path(sys.argv[1]) / each.__name__)
