"""Random PyMC models. Many of their points are invalid, or have a branch that is NaN."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert

ORDERED = pm.distributions.transforms.ordered
# Each takes a name, a size from 0 to 3, and a real parameter.
PRIORS = [
    lambda name, n, a: pm.Normal(name, a, 1, shape=n),
    lambda name, n, a: pm.HalfNormal(name, 1, shape=(n, 2)),
    lambda name, n, a: pm.Gamma(name, 2, a + 1, shape=n),
    lambda name, n, a: pm.Beta(name, 2, 3, shape=n),
    lambda name, n, a: pm.Uniform(name, a, a + 2, shape=n),
    lambda name, n, a: pm.TruncatedNormal(name, 0, 1, upper=a, shape=n),
    lambda name, n, a: pm.Pareto(name, 3, pt.exp(a), shape=n),
    lambda name, n, a: pm.VonMises(name, 0, 2, shape=n),
    lambda name, n, a: pm.Dirichlet(name, np.full(n + 1, 2.0)),
    lambda name, n, a: pm.ZeroSumNormal(name, shape=n + 1),
    lambda name, n, a: pm.Normal(name, shape=n + 1, transform=ORDERED, initval=np.arange(n + 1.0)),
    lambda name, n, a: pm.Exponential(name, 1, shape=n, default_transform=None),
]


def no_exposure(a, b):
    pm.Poisson("y", pt.exp(a) * pm.Data("exposure", np.array([2.0, 0])), observed=[3, 0])


def failed_factorisation(a, b):
    pm.MvNormal("y", [a, a], pt.stack([[1, b], [b, 1]]), observed=[0.3, 1])


def disjoint_mixture(a, b):
    parts = [pm.Gamma.dist(pt.exp(a), 1), pm.Normal.dist(b, 1)]
    pm.Mixture("y", [0.5, 0.5], parts, observed=[-1.0, 2.0])


def root_in_one_branch(a, b):
    pm.Normal("y", pt.switch(a > 0, pt.sqrt(a), b), 1, observed=0.4)


def check_inside_an_op(a, b):
    p = pt.dscalar()
    success = OpFromGraph([p], [pm.logp(pm.Bernoulli.dist(p), 1)], inline=True)
    pm.Potential("y", success(abs(a)))


def checks_inside_a_scan(a, b):
    def step(exposure, count, a, b):
        return pm.logp(pm.Poisson.dist(exposure * pt.exp(a)), count) + pm.logp(
            pm.Normal.dist(0, b + 1), count
        )

    series = [pt.as_tensor([1.0, 0, 2]), pt.as_tensor([1, 0, 4])]
    terms = pytensor.scan(step, series, non_sequences=[a, b], return_updates=False)
    pm.Potential("y", terms.sum())


def assertion(a, b):
    pm.Normal("y", Assert("a is too low")(b, a > -0.5), 1, observed=1.0)


def assertion_on_a_count(a, b):
    count = Assert("b is too high")(pt.as_tensor(2), b < 1)
    pm.Normal("y", a, pt.arange(1.0, 9)[count + 1], observed=1.0)


def moving_index(a, b):
    table = pt.stack([[a, b], [b, 1], [2, a]])
    pm.Normal("y", table[pt.floor(3 * b).astype(int), np.array([0, -1])], 1, observed=[0.0, 1])


def moving_place(a, b):
    pm.Normal("y", pt.zeros((2, 2))[:, pt.floor(2 * a).astype(int)].inc(b).sum(), 1, observed=1.0)


LIKELIHOODS = [
    no_exposure,
    failed_factorisation,
    disjoint_mixture,
    root_in_one_branch,
    check_inside_an_op,
    checks_inside_a_scan,
    assertion,
    assertion_on_a_count,
    moving_index,
    moving_place,
]


def generated(seed):
    generator = np.random.default_rng(seed)
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        for number in range(2):
            PRIORS[(2 * seed + number) % len(PRIORS)](f"p{number}", int(generator.integers(4)), a)
        pm.Deterministic("total", model["p0"].sum() + b)
        LIKELIHOODS[seed % len(LIKELIHOODS)](a, b)
    return model
