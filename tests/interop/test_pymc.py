import pytest

import stereojax as sj
from tests.interop import schools

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.fixture
def pm():
    return pytest.importorskip("pymc")


def test_eight_schools_keeps_names_dims_and_coords(pm, key, tmp_path):
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", dims="school"), dims="school")
        pm.Normal("y", theta, schools.SIGMA, observed=schools.Y, dims="school")
        result = sj.interop.pymc.sample(key)
    assert (
        result.draws.keys() == {"mu", "tau", "eta", "theta"}
        and schools.score(result.draws).is_right
    )
    result.save(tmp_path / "result.npz")
    theta = sj.load(tmp_path / "result.npz").to_arviz().posterior["theta"]
    assert theta.dims == ("chain", "draw", "school")
    assert (theta.sel(school="C").values == result.draws["theta"][..., 2]).all()


def test_a_discrete_latent_variable_says_what_to_do(pm, key):
    with pm.Model() as model:
        pm.Poisson("count", 3)
    with pytest.raises(ValueError, match=r"discrete latent variables \(count\).*Sum them out"):
        sj.interop.pymc.sample(key, model)
