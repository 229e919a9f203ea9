import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import ROOT, family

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
