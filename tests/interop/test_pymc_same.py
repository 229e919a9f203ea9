"""The interface against PyMC itself: the same density, gradient, errors and output."""

import datetime

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z, is_uniform
from tests.interop.captured import captured

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]
SHORT = {"method": "sps", "num_warmup": 0, "num_draws": 20}
quiet = pytest.mark.filterwarnings("ignore::stereojax.SamplingWarning")


@pytest.fixture
def pm():
    """With PyTensor's interpreter, which starts sooner than its compilers."""
    pymc = pytest.importorskip("pymc")
    with pytest.importorskip("pytensor").config.change_flags(linker="py", cxx=""):
        yield pymc


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(20))
def test_a_generated_model_has_pymcs_density_gradient_and_starts(pm, key, seed):
    from tests.interop.pymc_models import generated

    model, generator, has_start = generated(seed), np.random.default_rng(seed), False
    ours, options = captured(sj.interop.pymc.sample, key, model)
    logp, dlogp = model.compile_logp(), model.compile_dlogp()
    both = jax.jit(jax.value_and_grad(ours.logdensity))
    for _ in range(40):
        point = {k: generator.normal(0.3, 1, np.shape(v)) for k, v in options["position"].items()}
        value, gradient = both(point)
        try:
            expected = logp(point)
        except (AssertionError, IndexError) as error:
            with pytest.raises(type(error)):
                ours.verify(point)
            expected = -np.inf
        except pm.logprob.utils.ParameterValueError:  # inside a scan, before PyMC 6
            expected = -np.inf
        if not np.isfinite(expected):
            assert not np.isfinite(value)
            continue
        ours.verify(point)
        np.testing.assert_allclose(value, expected, rtol=1e-7)
        flat = np.concatenate([np.ravel(gradient[each.name]) for each in model.value_vars])
        is_finite = np.isfinite(slopes := dlogp(point))
        np.testing.assert_allclose(flat[is_finite], slopes[is_finite], rtol=1e-6, atol=1e-9)
        valid, has_start = point, True
    assert has_start
    values = ours.constrain(valid)
    given = {name: values[name] for name in ("a", generator.choice(["p0", "p1"]))}
    again = ours.constrain(
        captured(sj.interop.pymc.sample, key, model, position=given)[1]["position"]
    )
    for name, value in given.items():
        np.testing.assert_allclose(again[name], value, atol=1e-9)


@pytest.mark.parametrize("where", ["density", "deterministic"])
def test_data_that_fail_raise_pymcs_error_and_so_do_new_data(pm, key, where):
    from pytensor.raise_op import Assert

    with pm.Model():
        rows, size = pm.Data("rows", np.array([0, -3])), pm.Data("size", 1.0)
        mean = pm.Normal("x", shape=3)[rows] * Assert("size must be positive")(size, size > 0)
        if where == "density":
            pm.Normal("y", mean, 1, observed=[0.0, 1])
        else:
            pm.Deterministic("y", mean)
        assert sj.interop.pymc.sample(key, method="sss", layers=["affine"], num_draws=300)
        for rows, size, error in (([0, 3], 1, IndexError), ([0, 1], -1, AssertionError)):
            pm.set_data({"rows": rows, "size": size})
            with pytest.raises(error, match=r"out of bounds|size must be positive"):
                sj.interop.pymc.sample(key, **SHORT)


def test_an_assertion_ends_the_run_only_where_the_chains_go(pm, key):
    from pytensor.raise_op import Assert

    with pm.Model():
        x, edge = pm.Normal("x"), pm.Data("edge", 1.0)
        pm.Potential("nothing", 1e-9 * Assert("x is too high")(x, x < edge))
        with pytest.raises(AssertionError, match="x is too high"):
            sj.interop.pymc.sample(key, num_draws=200)
        cut = sj.interop.pymc.sample(key, num_draws=200, bounds=(None, 1)).draws["x"]
        pm.set_data({"edge": 9.0})
        whole = sj.interop.pymc.sample(key, num_draws=200).draws["x"]
    assert is_uniform(stats.norm.cdf(whole), stats.norm.cdf(cut) / stats.norm.cdf(1))


def test_a_failed_factorisation_on_the_host_is_a_density_of_zero(pm, key):
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class Root(Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            if inputs[0] > 5:
                raise ZeroDivisionError("the solver gave up")
            outputs[0][0] = np.asarray(np.linalg.cholesky([[inputs[0]]])[0, 0])

    with pm.Model():
        pm.Potential("root", pt.log(Root()(pm.Uniform("x", -1, pm.Data("top", 1.0), initval=0.5))))
        x = sj.interop.pymc.sample(key, num_draws=300, layers=["affine"]).draws["x"]
        pm.set_data({"top": 9.0})
        with pytest.raises(ZeroDivisionError, match="the solver gave up"):
            sj.interop.pymc.sample(key, **SHORT)
    assert is_uniform(x**1.5)


def test_a_derivative_that_jax_lacks_comes_from_pymc(pm, key):
    with pm.Model() as model:
        law = pm.StudentT.dist(pm.Gamma("nu", 4, 1))
        pm.Potential("censored", pm.logcdf(law, 1.5))
    point = {"nu_log__": np.array(1.0)}
    density = captured(sj.interop.pymc.sample, key, model)[0].logdensity
    np.testing.assert_allclose(density(point), model.compile_logp()(point))
    np.testing.assert_allclose(jax.grad(density)(point)["nu_log__"], model.compile_dlogp()(point))


def test_a_mask_that_the_parameters_decide_runs_on_the_host(pm, key):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Potential("positive_part", -x[x > 0].prod())
    point = {"x": np.array([2.0, -1, 3])}
    density = captured(sj.interop.pymc.sample, key, model)[0].logdensity
    np.testing.assert_allclose(density(point), model.compile_logp()(point))


@quiet
def test_pymcs_own_tools_know_every_kind_of_label(pm, key, tmp_path):
    import pandas

    coords = {
        "day": [datetime.date(2020, 1, day) for day in (3, 1)],
        "time": pandas.date_range("2020", periods=2),
        "zoned": pandas.date_range("2020", periods=2, tz="UTC"),
        "kind": pandas.Categorical(["b", "a"]),
        "number": [2.5, 1],
    }
    with pm.Model(coords=coords):
        total = sum(pm.Normal(f"by_{dim}", dims=dim) for dim in coords)
        pm.Deterministic("partly", total[None, :, None], dims=(None, "day", None))
        pm.Normal("y", total, 1e-6, observed=np.zeros(2), dims="day")
        result = sj.interop.pymc.sample(key, **SHORT)
        theirs = pm.sample_prior_predictive(1, random_seed=0).prior
        result.save(tmp_path / "run.npz")
        for tree in (result.to_arviz(), sj.load(tmp_path / "run.npz").to_arviz()):
            assert tree.posterior["partly"].dims == theirs["partly"].dims
            for dim in coords:
                assert tree.posterior[f"by_{dim}"].dims == theirs[f"by_{dim}"].dims
                assert tree.posterior[dim].values.tolist() == theirs[dim].values.tolist()
            new = pm.sample_posterior_predictive(tree, random_seed=0, progressbar=False)
            expected = result.draws["partly"][:, :, 0, :, 0]
            np.testing.assert_allclose(new.posterior_predictive["y"], expected, atol=1e-5)


@quiet
def test_the_evidence_of_an_autoregression_warns(pm, key):
    pair = np.array([[0, 1], [1, 0]])
    with pm.Model():
        pm.CAR("field", mu=np.zeros(2), W=pair, alpha=0.5, tau=1.0)
        pm.ICAR("intrinsic", W=pair)
        pm.Normal("child", pm.modelcontext(None)["field"])
        notes = captured(sj.interop.pymc.sample, key)[0].fields["_unnormalised"]
    assert [text.split()[-4] for text in notes] == ["field", "intrinsic"]


@quiet
def test_a_stored_result_gives_its_evidence_with_the_model(pm, key, tmp_path):
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1), observed=pm.Data("seen", 2))
        sj.interop.pymc.sample(key, num_draws=200, bounds=(None, 2)).save(tmp_path / "run.npz")
    found = sj.evidence(key, loaded := sj.load(tmp_path / "run.npz"), model)
    exact = np.log(stats.gamma(3, scale=0.5).cdf(2) / 8)
    assert abs(found.log_evidence - exact) < MAX_Z * found.error < 0.1
    pm.set_data({"seen": 3}, model)
    with pytest.raises(ValueError, match="another density"):
        sj.evidence(key, loaded, model)
