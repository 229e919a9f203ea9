"""A funnel with a free sign, whose modes have the masses 0.7 and 0.3."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stereojax as sj
from stereojax.adaptation.problem import Request, make_problem
from stereojax.checks.missed_modes import missed_modes
from stereojax.checks.subsample import Subsample
from stereojax.probe.moved_draws import MovedDraws

SIZE = 100


def logdensity(x):
    signs = norm.logpdf(x[0], np.array([4, -4]), 0.5) + np.log([0.7, 0.3])
    effects = norm.logpdf(x[2:], x[0] / 10, jnp.exp(x[1]))
    return jax.nn.logsumexp(signs) + norm.logpdf(x[1], 0, 0.2) + effects.sum()


def in_the_neck(mean):
    return np.r_[mean, -5, np.full(SIZE - 2, mean / 10)]


@pytest.fixture(scope="module")
def first_mode():
    """Exact draws of it, with the projection that warm-up gives it."""
    x = np.random.default_rng(0).normal(size=(4000, SIZE))
    x[:, :2] = x[:, :2] * [0.5, 0.2] + [4, 0]
    x[:, 2:] = x[:, :1] / 10 + np.exp(x[:, 1:2]) * x[:, 2:]
    tuned = sj.warmup(0, logdensity, initial_positions=x[:16])
    problem = make_problem(Request(key=0, logdensity=logdensity, position=x[0]))
    values, projection = problem.target(x)[0], jax.tree.map(np.asarray, tuned.kernel.projection)
    names = [f"x[{column}]" for column in range(SIZE)]
    chains = x.reshape(16, -1, SIZE), values.reshape(16, -1)
    return Subsample(problem, *chains, 16_000, projection, lambda x: (names, x))


@np.errstate(all="ignore")
def test_a_neck_is_told_from_another_mode(first_mode):
    moved = MovedDraws.of(first_mode.problem.landscape(0), first_mode.projection, first_mode.x)
    assert moved.leads_elsewhere(in_the_neck(-4)) and not moved.leads_elsewhere(in_the_neck(4))


@np.errstate(all="ignore")
def test_the_check_weighs_a_mode_that_no_gaussian_can(first_mode, monkeypatch):
    # The search for a Gaussian ends in the neck, and so sees no mass.
    monkeypatch.setattr("stereojax.probe.landscape.can_fit_gaussian", lambda *_: False)
    places = first_mode.x[:1] - np.r_[8, 0, np.full(SIZE - 2, 0.8)]
    ((_, text),) = missed_modes(first_mode, places)
    assert abs(float(re.findall(r"about (\d+)%", text)[0]) - 30) < 2  # the move is exact
    assert not list(missed_modes(first_mode, in_the_neck(4)[None]))
