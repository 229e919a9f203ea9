import math
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.interop.stan.names import places
from stereojax.interop.stan.text import Source
from tests.helpers import MAX_Z, is_uniform
from tests.interop import schools

pytestmark = pytest.mark.extras
SCHOOLS = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] eta; }
transformed parameters { vector[J] theta = mu + tau * eta; }
model {  // no ~ here, so the constants are kept
  target += normal_lpdf(mu | 0, 5) + cauchy_lpdf(tau | 0, 5) + log(2) + std_normal_lpdf(eta);
  target += normal_lpdf(y | theta, sigma);
}
generated quantities { array[J] real again = normal_rng(theta, sigma); }
"""
DATA = {"J": 8, "y": schools.Y, "sigma": schools.SIGMA}
SHAPES = """
parameters { array[2] vector[3] a; matrix[3, 2] m; simplex[3] w; real<lower=-1, upper=3> u; }
model {
  for (i in 1:2) for (j in 1:3) a[i, j] ~ normal(10 * i + j, 1);
  for (i in 1:3) for (j in 1:2) m[i, j] ~ normal(10 * i + j, 1);
  if (u > 2) reject("u is too large");
}
"""


@pytest.fixture(scope="module")
def stanli():
    return pytest.importorskip("stanli")


@pytest.fixture(scope="module")
def result(stanli):
    with jax.enable_x64(False):
        return sj.interop.stan.sample(jax.random.key(0), SCHOOLS, DATA, num_draws=400)


@pytest.mark.slow
def test_eight_schools_has_its_posterior_predictions_and_evidence(result, key):
    assert schools.score(result.draws).is_right and result.draws["mu"].dtype == np.float64
    assert is_uniform(stats.norm.cdf(result.draws["again"], result.draws["theta"], schools.SIGMA))
    with jax.enable_x64(False):
        found = sj.evidence(key, result)
    assert abs(found.log_evidence - schools.log_evidence()) < MAX_Z * found.error


@pytest.mark.slow
def test_a_result_goes_to_arviz_a_pickle_and_a_file(result, tmp_path):
    pytest.importorskip("arviz")
    result.save(tmp_path / "run.npz")
    for again in (pickle.loads(pickle.dumps(result)), sj.load(tmp_path / "run.npz")):
        data = again.to_arviz()
        np.testing.assert_array_equal(data.posterior["theta"], result.draws["theta"])
        np.testing.assert_array_equal(data.constant_data["y"], schools.Y)


@pytest.mark.slow
def test_shapes_rejections_and_starts_of_a_bridgestan_model(stanli, key):
    model, start = stanli.bridgestan_model(stan_code=SHAPES), {"w": [0.2, 0.3, 0.5], "u": 1.5}
    result = sj.interop.stan.sample(key, model, position=start, num_draws=400, layers=["affine"])
    draws, tens, ones = result.draws, *np.ogrid[10:31:10, 1:4]
    normals = draws["a"] - (tens + ones)[:2], draws["m"] - (tens + ones)[:, :2]
    shares = (stats.norm.cdf(each).reshape(16, 400, -1) for each in normals)
    assert is_uniform(*shares, stats.beta(1, 2).cdf(draws["w"]), (draws["u"] + 1) / 3)
    assert "between the bounds" in result.modes.search
    with pytest.warns(sj.SamplingWarning, match="drops the constants"):
        sj.evidence(key, result)
    with pytest.raises(ValueError, match=r"position\['u'\] must lie strictly inside"):
        sj.interop.stan.sample(key, model, position={"u": 5.0})


@pytest.mark.slow
def test_a_generated_quantity_that_fails_is_reported(stanli, key):
    code = """parameters { real x; } model { x ~ std_normal(); }
    generated quantities { real fragile = normal_rng(0, x); }"""
    with pytest.warns(sj.SamplingWarning, match="Scale parameter|fragile are not finite"):
        result = sj.interop.stan.sample(key, code, method="sps", num_warmup=0, num_draws=50)
    np.testing.assert_array_equal(np.isfinite(result.draws["fragile"]), result.draws["x"] > 0)


class WithConstants:
    """As a model that bridgestan compiled, which can keep them."""

    def __init__(self, model):
        self.model = model

    def __getattr__(self, name):
        return getattr(self.model, name)

    def log_density(self, x, propto):
        return self.log_density_gradient(x, propto)[0]

    def log_density_gradient(self, x, propto, out=None):
        value, gradient = self.model.log_density_gradient(x, out=out)
        return value - (not propto) * math.log(2 * math.pi) / 2, gradient


@pytest.mark.slow
def test_a_runtime_that_can_keep_the_constants_is_asked_to(stanli, key):
    model = stanli.bridgestan_model(stan_code="parameters { real x; } model { x ~ std_normal(); }")
    found = sj.evidence(key, sj.interop.stan.sample(key, WithConstants(model), num_draws=200))
    assert abs(found.log_evidence) < MAX_Z * found.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        ("missing.stan", None, "model is neither"),
        ("parameters { real x }", None, "Stan refused model or data"),
        (SCHOOLS, {"J": 8}, "data lacks 'y'"),
        (SCHOOLS, [8], "data must be a dict"),
        (4, None, "model must be a Stan program"),
        ("generated quantities { real x = 1; }", None, "no parameter"),
        ('parameters { real x; } model { if (x < 1e9) reject("never"); }', None, "said: never"),
    ],
)
def test_bad_input_is_named(stanli, key, model, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.interop.stan.sample(key, model, data)


def test_names_of_complex_numbers_and_tuples_give_shapes():
    found = places(["z.1.real", "z.1.imag", "z.2.real", "z.2.imag", "t.1:1", "t.1:2.1", "t.1:2.2"])
    assert {name: at.tolist() for name, at in found.items()} == {
        "z": [[0, 1], [2, 3]],
        "t:1": [4],
        "t:2": [[5, 6]],
    }


def test_a_statement_that_drops_constants_is_told_from_a_comment(tmp_path):
    def drops(code):
        return Source.of(f"model {{ {code}\n}}", tmp_path).drops_constants

    (tmp_path / "prior.stan").write_text("x ~ b;")
    assert not drops('/* a ~\n b */ print("~"); // c ~ d')
    assert drops("/* a */ x ~ b; /* c */") and drops("#include prior.stan")
    assert drops("target += normal_lupdf(x | 0, 1);")


@pytest.mark.slow
def test_a_far_mode_is_found_through_the_prior(stanli, key):
    program = (
        "parameters { real x; } model { x ~ normal(0, 300); 200 ~ normal(abs(x - 201), 0.1); }"
    )
    result = sj.interop.stan.sample(key, program)
    right = 1 / (1 + stats.norm.pdf(1 / 300) / stats.norm.pdf(401 / 300))
    assert abs(np.mean(result.draws["x"] > 201) - right) < MAX_Z * result.modes.errors[0]
    assert "in the prior" in result.modes.search and len(result.modes) == 2
