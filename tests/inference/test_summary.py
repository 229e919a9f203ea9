"""The table, and the draws of a mixture in one labelling."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stereojax as sj
from stereojax.inference import relabelling
from tests.helpers import MAX_Z, assert_same, family

ZEROS = np.zeros(3)


def exact(law, count=20):
    return sj.diagnostics.summary(law.rvs((16, 1000, count), random_state=0))


@pytest.mark.parametrize(
    "law",
    [stats.norm(3, 2), stats.expon(), stats.t(6), stats.beta(0.01, 1), stats.poisson(0.02)],
    ids=lambda law: law.dist.name,
)
def test_moments_that_exist_are_right_to_within_their_errors(law):
    table = exact(law)
    assert np.all(abs(table["mean"] - law.mean()) < MAX_Z * table["mcse_mean"])
    np.testing.assert_allclose(table["mcse_mean"], law.std() / 16_000**0.5, rtol=0.3)
    is_shown = np.isfinite(table["mcse_sd"])
    assert is_shown.mean() > 0.7
    assert np.all((abs(table["sd"] - law.std()) < MAX_Z * table["mcse_sd"])[is_shown])


def test_moments_that_do_not_exist_are_left_out():
    cauchy, skewed = exact(stats.cauchy()), exact(stats.pareto(1.6))
    assert np.isnan([cauchy[name] for name in ("mean", "sd", "mcse_mean", "mcse_sd")]).all()
    assert np.isfinite(skewed["mean"]).all() and np.isnan([skewed["sd"], skewed["mcse_mean"]]).all()
    assert "too heavy" in str(cauchy) and "nan" not in str(cauchy)
    assert not exact(stats.norm()).notes


@pytest.mark.parametrize(
    ("df", "shown"), [(1, []), (2, ["mean"]), (3, ["mean", "sd", "mcse_mean"])]
)
def test_the_densitys_own_tail_decides_at_the_borders(df, shown):
    table = sj.sample(0, family(df=df), ZEROS).summary()
    for name in ("mean", "sd", "mcse_mean", "mcse_sd"):
        assert np.all(np.isfinite(table[name]) == (name in shown)), name


def test_labels_names_and_views():
    result = sj.sample(0, family(), ZEROS)
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    result = dataclasses.replace(
        result,
        draws={"a": result.draws[..., 0], "b": result.draws[..., None, 1:], "c": result.draws},
        coords={"school": np.array(["<Choate>"]), "day": days},
        dims={"b": ["school", "day"]},
    )
    table = result.summary(["b", "a"])
    assert table.names == ["b[<Choate>, 2020-01-01]", "b[<Choate>, 2020-01-02]", "a"]
    np.testing.assert_allclose(table["mean"], result.draws["c"].mean(axis=(0, 1))[[1, 2, 0]])
    assert "<th>b[&lt;Choate&gt;, 2020-01-01]</th>" in table._repr_html_()
    assert result.summary("c", coords={"k": list("xzw")}, dims={"c": ["k"]}).names[1] == "c[z]"
    assert result.summary(["~b", "~c"]).names == ["a"]
    with pytest.raises(ValueError, match="var_names has 'd', but the variables are a, b and c"):
        result.summary("d")


@pytest.mark.extras
def test_a_data_frame():
    pytest.importorskip("pandas")
    table = exact(stats.cauchy(), 50)
    frame = table.to_pandas()
    assert frame.loc["x[49]", "median"] == table["median"][49] and frame.attrs["notes"]


def test_exchanges_signs_weights_and_labels_are_all_undone():
    generator, shape = np.random.default_rng(0), (16, 500)
    chances = generator.dirichlet(np.full(3, 0.3), 40)
    right = {
        "mean": generator.normal([-1, 0, 4], 0.2, (*shape, 3)),
        "scale": generator.gamma(50, np.array([1, 3, 1.3]) / 50, (*shape, 3)),
        "loading": generator.normal([2, 0.6], 0.2, (*shape, 2)),
        "weight": generator.beta(20, 60, shape),
        "skewed": np.exp(generator.normal(0, 8, (*shape, 30))),
        "rare": generator.poisson(5e-4, (*shape, 30)),
        "shared": generator.normal(size=(*shape, 5)),
        "z": (generator.random((*shape, 40, 1)) > chances.cumsum(axis=1)[:, :2]).sum(axis=3),
    }
    mode, draws = generator.integers(7, size=shape), jax.tree.map(np.copy, right)
    for number, order in enumerate(map(np.array, itertools.permutations(range(3)))):
        rows = mode == number
        for name in ("mean", "scale"):
            draws[name][rows] = right[name][rows][:, order]
        draws["z"][rows] = np.argsort(order)[right["z"][rows]]
        draws["loading"][rows] *= (-1) ** number
        draws["weight"][rows] = abs(number % 2 - right["weight"][rows])
    draws["mean"][mode == 6] = right["mean"][mode == 6] = right["mean"][mode == 6] * 2  # no copy
    maps = relabelling.relabellings(draws, mode, generator.normal(size=shape))
    assert list(maps) == [1, 2, 3, 4, 5]
    found = relabelling.relabelled(draws, mode, maps)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, strict=True), found, right)
    again = relabelling.relabellings(found, mode, generator.normal(size=shape))
    assert len(again) == 5 and all(each.is_identity for each in again.values())


def test_a_mixtures_summary_says_that_it_mixes_labellings_and_one_can_be_had():
    y = np.random.default_rng(0).normal(np.repeat([-3, 3], [20, 60]))

    def logdensity(p):
        shares = jnp.log(jnp.array([p["share"], 1 - p["share"]]))
        terms = shares + norm.logpdf(y[:, None], p["mean"])
        return norm.logpdf(p["mean"], 0, 10).sum() + jax.nn.logsumexp(terms, axis=1).sum()

    start, bounds = {"mean": [-1.0, 1.0], "share": 0.5}, ({"share": 0}, {"share": 1})
    result = sj.sample(0, logdensity, start, bounds=bounds)
    assert "2 modes look like relabellings" in str(result.summary())
    one = result.relabelled()
    table = one.summary()
    low = table["mean"][:2].argmin()
    expected = [y[:20].mean(), y[20:].mean(), abs(low - 21 / 82)]
    np.testing.assert_allclose(table["mean"][[low, 1 - low, 2]], expected, atol=0.03)
    assert not table.notes and table["r_hat"].max() < 1.01
    assert_same(one.relabelled().draws, one.draws)
    assert sj.evidence(1, one) == sj.evidence(1, result)


def test_modes_that_are_no_relabellings_are_left_alone():
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, -5).sum(), norm.logpdf(x, 5).sum() + 1.5)

    result = sj.sample(0, logdensity, np.zeros(2), bounds=(-10, 10))
    assert "mix 2 separate modes" in str(result.summary())
    assert_same(result.relabelled().draws, result.draws)
