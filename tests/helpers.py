"""Targets and checks that several test files share."""

import collections
import enum
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import stereojax as sj
from benchmarks import yardstick
from benchmarks.cases import independent
from stereojax.fitting import conditional, flow, spline
from stereojax.geometry.constraint import Constraint
from stereojax.geometry.field import Field
from stereojax.geometry.links import Links
from stereojax.geometry.triangular import Triangular

ROOT = Path(__file__).parent.parent
MAX_Z = 4.5  # a right sampler passes a few hundred such comparisons with probability 0.999

Pair = collections.namedtuple("Pair", "second first")
Colour = enum.Enum("Colour", "RED BLUE")
Level = enum.IntEnum("Level", {"HIGH": 10, "LOW": 2})

start = jax.jit(lambda key, kernel, x: jax.vmap(kernel.init)(jax.random.split(key, len(x)), x))


def layered(d):
    """A projection with all three layers, which fits none of the targets here."""
    generator = np.random.default_rng(d)
    return sj.Projection(
        loc=0.3 * generator.normal(size=d),
        scale=np.eye(d) + 0.3 * generator.normal(size=(d, d)) / np.sqrt(d),
        radius=1.3,
        radial=sj.Radial([-0.8, -0.2, 0.3, 1.0], [0.7, 1.6, 0.8, 1.3]),
        marginal=sj.Marginal(0.1, np.linspace(0.8, 1.4, d), 0.3, 0.6, np.linspace(-0.4, 0.3, d)),
    )


def splined(d):
    """A marginal layer with a spline, as warm-up makes them."""
    rows = np.random.default_rng(d).uniform(0.5, 1.5, (spline._NUM_ROWS, d))
    return layered(d).marginal.replace(
        spline=spline._table(rows - (np.arange(len(rows)) == 0)[:, None])
    )


def hierarchy(d):
    """A conditional layer of two generations: 0 is the parent of 1, and both are of the rest."""
    generator, is_child = np.random.default_rng(d), np.arange(d) > 0
    weights = generator.normal(0, 0.2, (5, 6, d)) * is_child
    weights[2:, :, 1] = 0
    return conditional.blank(np.zeros(d)).replace(
        loc=generator.normal(0, 0.3, d),
        scale=generator.uniform(1, 2, d),
        is_child=is_child,
        hubs=np.array([0], np.int32),
        hub_weights=weights[:2],
        own=np.array([np.ones(d), np.zeros(d)], np.int32),
        own_weights=weights[2:] * [[[0.3]], [[1]], [[0.02]]],
        has_own=np.True_,
        depth=np.int32(2),
    )


def flowing(d):
    """A flow layer in which every weight matters."""
    generator, blank = np.random.default_rng(d), flow.blank(np.zeros(d))
    inverses = blank.inverses[:, ::-1] + generator.normal(0, 0.1, blank.inverses.shape)
    return blank.replace(
        output_weights=generator.normal(0, 0.03, blank.output_weights.shape),
        offsets=generator.normal(0, 0.3, blank.offsets.shape),
        matrices=np.linalg.inv(inverses),
        inverses=inverses,
        log_determinant=-np.linalg.slogdet(inverses)[1].sum(),
    )


def latent(d, is_constrained=False):
    """A field layer whose hubs are 2 and 0, and in which every weight matters."""
    generator, is_free = np.random.default_rng(d), ~np.isin(np.arange(d), [0, 2])
    first, *others = np.flatnonzero(is_free)
    children = np.array([[child, 0] for child in others], np.int32)
    is_link = children > 0
    weights = (generator.normal(0, 0.02, (5, d + 2)) + np.eye(5, 1) / 2) * np.r_[is_free, 1, 1]
    shapes, mixing = generator.normal(0, 0.1, (9, 2, 10)), np.array([[0.8, 0.3], [0, 0.7]])
    shapes[5:] = shapes[1:, 0] = 0  # only the first hub's steps count, and only for the second
    return Field(
        hubs=np.array([2, 0], np.int32),
        hub_scales=np.array([0.7, 0.6]),
        hub_map=Triangular(shapes, mixing, np.linalg.inv(mixing)),
        centre=generator.normal(0, 0.3, d),
        links=Links(children, (first * is_link).astype(np.int32)),
        hidden=tuple(generator.normal(0, 0.5, (2, 3, 4))),
        scale_weights=generator.normal(0, 0.1, (5, d)) * is_free,
        mean_weights=generator.normal(0, 0.1, (5, d)) * is_free,
        link_weights=generator.normal(0, 0.1, (*children.shape, 5)) * is_link[..., None],
        mean_anchors=generator.normal(0, 0.3, d) * is_free,
        link_anchors=0.8 * is_link,
        constraint=Constraint(1.0 * is_free, weights) if is_constrained else None,
    )


class Banana(sj.Layer):
    bend: jax.Array

    def forward(self, w):
        return w.at[1].add(self.bend * w[0] ** 2)

    def inverse(self, x):
        return x.at[1].add(-self.bend * x[0] ** 2)

    def log_jacobian(self, w):
        return 0.0


def _run(kernel, first, num_steps):
    states = start(jax.random.key(2), kernel, first)
    return sj.run(jax.random.key(3), kernel, states, 1, num_steps)[0]


def invariance_error(kernel, target, num_chains=4000, num_steps=6, dtype=float, run=_run):
    """The largest z-score of the quantiles of chains that started from exact draws.

    The chains are independent, so each count below a true quantile is binomial.
    """
    num_reference = 50_000
    exact = np.asarray(target.sample(jax.random.key(1), num_chains + num_reference))
    first = exact[:num_chains].astype(dtype)
    last = np.asarray(run(kernel, first, num_steps).position)
    assert last.dtype == first.dtype
    assert np.mean(np.any(last != first, axis=1)) > 0.5, "standing still is trivially invariant"

    def features(x):
        return np.column_stack([x[:, :3], x[:, 0] * x[:, -1], np.sum(x**2, axis=1)])

    levels = yardstick.LEVELS[:, None]
    quantiles = np.quantile(features(exact[num_chains:]), yardstick.LEVELS, axis=0)
    shares = np.mean(features(last)[:, None] <= quantiles, axis=0)
    error = np.sqrt(levels * (1 - levels) * (1 / num_chains + 1 / num_reference))
    return np.max(np.abs(shares - levels) / error)


def mean_error(values, expected, slack=0.0):
    """The z-score of the mean of independent values, beyond the reference's own precision."""
    values = np.asarray(values, float)
    return (abs(values.mean() - expected) - slack) / stats.sem(values)


def _family(p, x):
    def bump(centre):
        squares = (p["precision"] * (x - centre)) ** 2
        return -(p["df"] + 1) / 2 * jnp.sum(jnp.log1p(squares / p["df"]))

    value = jnp.logaddexp(bump(p["loc"]), bump(-p["loc"]) + p["mirror"]) + p["offset"]
    return jnp.where(x[0] > p["wall"], value, p["outside"])


def family(dtype=float, **changes):
    """Three independent t's, and many awkward relatives, that all share their compiled programs."""
    defaults = {"df": 5, "loc": 0, "precision": 1, "mirror": -np.inf, "offset": 0}
    parameters = defaults | {"wall": -np.inf, "outside": -np.inf} | changes
    for name in ("loc", "precision"):
        parameters[name] = np.broadcast_to(parameters[name], 3)
    return Partial(_family, {name: np.array(value, dtype) for name, value in parameters.items()})


def family_error(draws, df=5, loc=0, precision=1):
    """The yardstick's error for draws of `family`."""
    law = stats.t(df, np.asarray(loc), 1 / np.asarray(precision, float))
    return yardstick.score(independent(None, 3, law), draws).error


def quietly(*arguments, **options):
    """`sample` for runs that are too short to be trusted."""
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        return sj.sample(*arguments, **options)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def python(code, *arguments, **environment):
    """Start a Python process that can import the checkout."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output_of(process, timeout=600):
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def is_uniform(*shares):
    """Whether each quantity, (chain, draw) or (chain, draw, k), is uniform on (0, 1)."""
    columns = np.dstack(shares)
    uniform = independent(None, columns.shape[2], stats.uniform())
    return yardstick.score(uniform, columns).is_right
