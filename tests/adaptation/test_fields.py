"""Latent fields, from zero and with no hint but the layer's name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import cases, fields, yardstick
from benchmarks.runner import ours
from stereojax.adaptation import host
from stereojax.adaptation.field_start import start_in_field
from stereojax.fitting.cloud import Cloud
from stereojax.fitting.field import MAX_DIMENSION, blank, fit_field
from stereojax.geometry.field import Field
from tests.helpers import assert_same, quietly

LAYERS = ("affine", "radial", "marginal", "conditional", "field")


def hubs_of(model):
    """A case that reports the hubs, whose truth is quadrature with the field integrated out."""
    truth = model.hub_quantiles(yardstick.LEVELS)
    return yardstick.Case(
        model.logdensity, model.dimension, lambda x: x[..., : len(truth.T)], truth
    )


def fitted(logdensity, draws):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))

    def on_host(points):
        return tuple(map(np.asarray, evaluate(points)))

    return fit_field(Cloud(draws, *on_host(draws), True), on_host, blank(draws[0]))[0]


def test_the_quadrature_is_right_on_a_skewed_law():
    model = fields.LatentField(None, 2, 2, lambda h: 3 * h[0] - jnp.exp(h[0]) - 8 * (h[1] - 1) ** 2)
    truth = stats.loggamma(3).ppf(yardstick.LEVELS), stats.norm(1, 0.25).ppf(yardstick.LEVELS)
    np.testing.assert_allclose(model.hub_quantiles(yardstick.LEVELS).T, truth, atol=1e-3)


def test_the_fit_turns_a_walk_into_white_noise_at_any_size_of_step():
    def walk(x):
        steps = jnp.diff(x[1:], prepend=0)
        return -(x[0] ** 2) / 2 - jnp.sum(steps**2 * jnp.exp(-2 * x[0]) / 2 + x[0])

    normals = np.random.default_rng(0).normal(size=(300, 21))
    draws = np.c_[normals[:, 0], np.exp(normals[:, :1]) * normals[:, 1:].cumsum(axis=1)]
    layer = fitted(walk, draws)
    assert np.flatnonzero(layer.is_hub).tolist() == [0]
    lengths = (np.linalg.norm(w[:, 1:], axis=1) for w in (layer._preimage(draws), normals))
    np.testing.assert_allclose(*lengths, rtol=0.01)


@pytest.mark.parametrize("shape", [3.0, np.inf])
def test_the_fit_finds_no_field_among_independent_coordinates(shape):
    generator = np.random.default_rng(0)
    if np.isinf(shape):
        layer = fitted(lambda x: -x @ x / 2, generator.normal(size=(300, 20)))
    else:
        draws = np.log(generator.gamma(shape, size=(300, 20)))
        layer = fitted(lambda x: jnp.sum(shape * x - jnp.exp(x)), draws)
    assert not layer.is_hub.any()


def test_a_random_walk_is_sampled_named_resumed_and_stored(key, tmp_path):
    case = hubs_of(fields.level(40))
    call = key, case.logdensity, np.zeros(case.dimension)
    quietly(*call, layers=LAYERS, num_draws=30, checkpoint=tmp_path / "run")
    result = sj.sample(*call, layers=LAYERS, checkpoint=tmp_path / "run")
    score = yardstick.score(case, result.draws)
    assert score.is_right and score.ess > 0.2 * result.info.num_evaluations.sum()
    assert "A field layer lets x[0] and x[1] set" in result.reason and "latent field" in str(result)
    assert_same(result.draws, sj.sample(*call, layers=LAYERS).draws)
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


@pytest.mark.slow
def test_a_layer_that_forgets_its_jacobian_is_seen(monkeypatch):
    case = hubs_of(fields.level(40))
    tuned = sj.warmup(jax.random.key(0), case.logdensity, np.zeros(case.dimension), layers=LAYERS)

    class Forgetful(Field):
        def _expand(self, w):
            x, log_jacobian, saved = super()._expand(w)
            return x, log_jacobian - saved[1][..., -1], saved  # of just one coordinate

    def is_right(kind):
        *inner, layer = (projection := tuned.kernel.projection).layers
        projection = projection.replace(layers=(*inner, kind(**vars(layer))))
        kernel, keys = (
            sj.sss(case.logdensity, projection=projection),
            jax.random.split(jax.random.key(1), 17),
        )
        states = jax.vmap(kernel.init)(keys[1:], tuned.states.position)
        trace = sj.run(keys[0], kernel, states, 2000)[1]
        return yardstick.score(case, trace.draws).is_right

    assert is_right(Field) and not is_right(Forgetful)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (fields.level(60, is_centred=False), "float32"),
        (fields.spline(), float),
        (fields.spline(3), float),
    ],
    ids=["non-centred", "spline", "three knots"],
)
def test_other_forms(model, dtype):
    run = ours(hubs_of(model), 0, dtype=dtype, layers=LAYERS)
    assert run["right"] and not run["warned"] and run["ess"] > 0.05 * run["evaluations"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["funnel_10", "t3_100"])
def test_the_layer_does_no_harm_without_a_field(name):
    run = ours(cases.load(name), 0, layers=LAYERS)
    assert run["right"] and not run["warned"] and run["ess"] > 0.5 * run["evaluations"]


@pytest.mark.slow
@pytest.mark.parametrize("column", [0, -1], ids=["of a hub", "of the field"])
def test_the_start_empties_no_mode(key, column, monkeypatch):
    model = fields.level(40)

    def two_modes(x):
        folded = x.at[column].set(jnp.abs(x[column]) - 30)
        return model.logdensity(folded)

    starts = np.random.default_rng(0).normal(0, 0.3, (16, model.dimension))
    starts[:, column] += np.resize([30, -30], 16)
    started = []

    def watched(at):
        start_in_field(at)
        started.extend([at.fit.learned, at.chains.x])

    monkeypatch.setattr(host, "start_in_field", watched)
    result = quietly(key, two_modes, initial_positions=starts, layers=LAYERS)
    assert "field" in started[0]
    assert 0 < np.mean(started[1][:, column] > 0) < 1
    # Which warning comes depends on whether the chains later cross.
    assert 0 < np.mean(result.draws[..., column] > 0) < 1 and result.warnings


def test_a_call_that_cannot_learn_a_field_says_why(key):
    def warm_up(key, dimension=3, **options):
        return sj.warmup(key, lambda x: -x @ x, np.zeros(dimension), layers=LAYERS, **options)

    with pytest.raises(ValueError, match=f"layers names 'field'.* at most {MAX_DIMENSION}"):
        warm_up(key, MAX_DIMENSION + 1)
    with pytest.raises(ValueError, match=r"layers names 'field'.* gradient"):
        warm_up(key, use_gradient=False)
    with pytest.raises(ValueError, match=r"layers names 'field'.* jit"):
        jax.jit(warm_up)(key)
