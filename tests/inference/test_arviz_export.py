import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import ROOT, family, quietly

pytestmark = pytest.mark.versions


@pytest.mark.slow
@pytest.mark.extras
def test_arviz_summarises_and_plots(key):
    arviz, pyplot = pytest.importorskip("arviz"), pytest.importorskip("matplotlib.pyplot")
    result = sj.sample(
        key, family(df=30), np.zeros(3), "shmc", keep=lambda x: {"a": x[0], "b": {"c": x[1:]}}
    )
    data = result.to_arviz()
    assert {"lp", "diverging", "acceptance_rate", "n_steps"} <= set(data.sample_stats.data_vars)
    table = arviz.summary(data)
    assert list(table.index) == result.summary().names
    np.testing.assert_allclose(
        table["ess_bulk"].astype(float), result.summary()["ess_bulk"], rtol=0.01
    )
    arviz.plot_trace(data)
    assert sum(len(ax.lines) for ax in pyplot.gcf().axes) >= 3 * 16
    pyplot.close("all")


@pytest.mark.extras
def test_every_leaf_arrives_under_a_predictable_name(tmp_path):
    arviz = pytest.importorskip("arviz")
    result = sj.load(ROOT / "tests" / "fixtures" / "result-v1.npz")
    given = ["2b", "a.b", "chain", "draw", "linear/w", "v_dim_0"]
    draws = {name: np.full((16, 5), index) for index, name in enumerate(given)}
    draws |= {"a": {"b": np.full((16, 5), 6)}, "v": np.full((16, 5, 2), 7, jnp.bfloat16)}
    dataclasses.replace(result, draws=draws).to_arviz().to_netcdf(tmp_path / "draws.nc")
    posterior = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    names = ["2b", "a.b_", "chain_", "draw_", "linear.w", "v_dim_0_", "a.b", "v"]
    assert {name: int(values.max()) for name, values in posterior.data_vars.items()} == {
        name: index for index, name in enumerate(names)
    }


@pytest.mark.slow
@pytest.mark.extras
@pytest.mark.parametrize("method", ["sss", "shmc", "sps", "sbps"])
def test_the_tree_has_the_warnings_and_serves_arvizs_plots(key, method):
    arviz, pyplot = pytest.importorskip("arviz"), pytest.importorskip("matplotlib.pyplot")
    result = quietly(key, family(), np.zeros(3), method, num_warmup=0, num_draws=20)
    tree = result.to_arviz()
    assert result.warnings and tree.posterior.attrs["warnings"].split("\n") == [*result.warnings]
    assert {"lp", "energy", "diverging", "acceptance_rate", "n_steps"} <= {*tree.sample_stats}
    diverged = result.info.is_divergent.sum() if method == "shmc" else 0
    assert tree.sample_stats["diverging"].sum() == diverged
    pyplot.switch_backend("agg")
    for plot in (arviz.plot_energy, arviz.plot_trace, arviz.plot_pair):
        plot(tree)
    pyplot.close("all")


@pytest.mark.extras
def test_the_users_coords_and_dims_add_to_the_models(key):
    pytest.importorskip("arviz")
    keep = lambda x: {"a": x[:2], "b": x}  # noqa: E731
    result = quietly(key, family(), np.zeros(3), "sps", num_warmup=0, num_draws=20, keep=keep)
    result = dataclasses.replace(result, coords={"side": ["l", "r"]}, dims={"a": ["side"]})
    pointwise = {"y": result.draws["b"]}
    dims = {"b": ["site"], "y": ["site"]}
    tree = result.to_arviz(coords={"site": list("uvw")}, dims=dims, log_likelihood=pointwise)
    np.testing.assert_array_equal(tree.posterior["a"].sel(side="r"), result.draws["a"][..., 1])
    for found in (tree.posterior["b"], tree.log_likelihood["y"]):
        np.testing.assert_array_equal(found.sel(site="w"), result.draws["b"][..., 2])
