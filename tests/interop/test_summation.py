"""The sum over discrete unknowns, with no modelling language and no sampler."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from stereojax.interop.discrete.dependence import probe
from stereojax.interop.discrete.plan import make_plan
from stereojax.interop.discrete.summation import Summation
from stereojax.interop.discrete.unknowns import Support, Unknowns
from tests.helpers import MAX_Z


def summation_of(function, **variables):
    """Each variable is a pair of a shape and a support."""
    like = {name: np.zeros(shape) for name, (shape, _) in variables.items()}
    unknowns = Unknowns.of({name: each for name, (_, each) in variables.items()}, like, float)
    terms = jax.jit(lambda z: function(**unknowns.layout.unflatten(z)))
    start = np.zeros(len(unknowns.low)).clip(unknowns.low, unknowns.high)
    changes = probe(lambda _, z: terms(z), unknowns, [(None, start)])
    return Summation.of(unknowns, make_plan(unknowns, changes, "")), terms


BINARY, WEIGHTS = Support(0, 1, False), np.random.default_rng(0).normal(size=(3, 2))


@pytest.mark.parametrize(
    ("function", "states"),
    [
        (lambda a, b: [a * WEIGHTS, jnp.sin(b), jnp.ones(2)], [2] * 6 + [3] * 3),
        (lambda a, b: [a.prod(axis=1), jnp.sin(b)], [4] * 3 + [3] * 3),
        (lambda a, b: [(a * WEIGHTS * b[:, None])[np.array([2, 0, 0, 1])]], [12] * 3),
        (lambda a, b: [3 * a.prod(), b], [64, 3, 3, 3]),
        (lambda a, b: [jnp.log(a), jnp.cos(jnp.diff(b))], [2] * 6 + [27]),
        (lambda a, b: [jnp.sin(jnp.sum(a * WEIGHTS) + b[0]), b[1:]], [192, 3, 3]),
    ],
)
def test_groups_are_found_and_their_sum_and_draws_are_exact(function, states):
    summation, terms = summation_of(function, a=((3, 2), BINARY), b=((3,), Support(0, 2)))
    assert summation.plan.states.tolist() == states
    every = np.array(list(itertools.product(*[range(2)] * 6, *[range(3)] * 3)), float)
    logs = jax.vmap(lambda z: sum(map(jnp.sum, terms(z))))(every)
    np.testing.assert_allclose(summation.logdensity(terms, None), special.logsumexp(logs))

    def products(z):
        return (z[:, :, None] * z[:, None]).reshape(len(z), -1)

    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = products(jax.vmap(lambda key: summation.draw(key, terms, None))(keys))
    errors = np.abs(drawn.mean(axis=0) - special.softmax(logs) @ products(every))
    assert np.all(errors <= MAX_Z * stats.sem(drawn) + 1e-9)


def test_a_state_that_is_impossible_leaves_the_gradient_finite():
    summation = summation_of(lambda z: [jnp.log(z * 0.5)], z=((4,), BINARY))[0]
    slope = jax.grad(lambda p: summation.logdensity(lambda z: [jnp.log(z * p)], None))(0.25)
    assert slope == pytest.approx(16)


@pytest.mark.parametrize(
    "support", [Support(), Support(2), Support(high=9), Support(-(10**7), 10**7)], ids=str
)
def test_a_stand_in_has_the_mass_and_the_law_of_its_whole_number(support):
    summation, terms = summation_of(lambda n: [-jnp.abs(n - 3) / 2], n=((), support))
    numbers = np.arange(-70, 70)
    numbers = numbers[(support.low <= numbers) & (numbers <= support.high)]
    ends = jax.vmap(summation.stand_ins.inverse)(numbers[[0, -1], None] * 1.0).ravel()
    is_one_sided = np.isinf(support.low) != np.isinf(support.high)
    u = np.linspace(ends.min() - 8 * is_one_sided, ends.max(), 40_001)
    density = np.exp(jax.vmap(lambda u: summation.logdensity(terms, u))(u[:, None]))
    weights = np.exp(-np.abs(numbers - 3) / 2)
    np.testing.assert_allclose(np.trapezoid(density, u), weights.sum(), rtol=1e-4)
    some = np.random.default_rng(0).choice(u, (4000, 1), p=density / density.sum())
    keys = jax.random.split(jax.random.key(0), 4000)
    is_three = jax.vmap(lambda key, u: summation.draw(key, terms, u))(keys, some).ravel() == 3
    assert abs(is_three.mean() - 1 / weights.sum()) < MAX_Z * stats.sem(is_three)


def test_a_scalar_that_ties_many_labels_gets_a_stand_in_and_they_are_still_summed():
    summation, terms = summation_of(
        lambda k, z: [-((z - (np.arange(40) < k)) ** 2)], k=((), Support(0, 40)), z=((40,), BINARY)
    )
    assert summation.plan.widths.tolist() == [1] + [2] * 40
    u = np.linspace(-14, 14, 4001)
    density = np.exp(jax.vmap(lambda u: summation.logdensity(terms, u))(u[:, None]))
    np.testing.assert_allclose(np.trapezoid(density, u), 41 * (1 + np.exp(-1)) ** 40, rtol=1e-4)
