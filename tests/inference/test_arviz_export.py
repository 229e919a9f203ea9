import numpy as np
import pytest

import stereojax as sj
from tests.helpers import family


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
