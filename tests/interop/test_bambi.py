import pickle

import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import is_uniform

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]


@pytest.fixture
def bambi():
    return pytest.importorskip("bambi")


@pytest.fixture
def table(bambi):
    import pandas

    generator, group = np.random.default_rng(0), np.arange(60) % 5
    x, kind = generator.normal(20, 3, 60), generator.choice(list("abc"), 60)
    y = generator.normal(1 + 0.5 * x + generator.normal(0, 1, 5)[group], 1)
    return pandas.DataFrame({"x": x, "y": y, "kind": kind, "group": [f"g{g}" for g in group]})


def test_group_effects_have_their_closed_form_and_can_predict(bambi, table, key):
    def normal(sigma):
        return bambi.Prior("Normal", mu=0, sigma=sigma)

    # A scale this tight is as good as known, which leaves a Gaussian posterior.
    scale = bambi.Prior("LogNormal", mu=0, sigma=1e-4)
    priors = {"Intercept": normal(10), "x": normal(2), "1|group": normal(scale), "sigma": 1}
    model = bambi.Model("y ~ x + (1|group)", table, priors=priors)
    result = sj.interop.bambi.sample(key, model, num_draws=400)

    design = np.column_stack([np.ones(60), table.x - table.x.mean(), np.eye(5)[np.arange(60) % 5]])
    covariance = np.linalg.inv(design.T @ design + np.diag(np.r_[10, 2, np.ones(5)] ** -2))
    at_zero = np.eye(7) - table.x.mean() * np.outer(*np.eye(7)[:2])
    mean = at_zero @ covariance @ design.T @ table.y
    spread = np.diag(at_zero @ covariance @ at_zero.T) ** 0.5
    draws = np.dstack([result.draws[name] for name in ("Intercept", "x", "1|group")])
    assert is_uniform(stats.norm.cdf(draws, mean, spread))
    assert set(result.draws) == {"Intercept", "x", "1|group", "1|group_sigma"}

    data = pickle.loads(pickle.dumps(result)).to_arviz()
    model.predict(data, kind="response")
    design[:, 1] = table.x
    np.testing.assert_allclose(data.posterior["mu"], draws @ design.T)
    assert data.posterior_predictive["y"].shape == (16, 400, 60)
    assert list(data.posterior["1|group"]["group__factor_dim"]) == [f"g{g}" for g in range(5)]


@pytest.mark.filterwarnings("ignore::stereojax.SamplingWarning")
@pytest.mark.parametrize(
    ("formulas", "family", "omit_offsets"),
    [
        (["y ~ x + kind + (x|group)", "sigma ~ x"], "gaussian", False),
        (["y ~ x + (0 + kind|group)"], "gaussian", True),
        (["kind ~ x + group"], "categorical", True),
        (["kind ~ x + (y|group)"], "categorical", False),
    ],
)
def test_the_report_is_bambis_own(bambi, table, key, formulas, family, omit_offsets):
    model = bambi.Model(bambi.Formula(*formulas), table, family=family)
    model.set_alias({"sigma": {"x": "slope"}} if len(formulas) > 1 else {"x": "slope"})
    options = {"method": "sps", "num_warmup": 0, "num_draws": 5}
    ours = sj.interop.bambi.sample(key, model, omit_offsets=omit_offsets, **options).to_arviz()
    raw = sj.interop.pymc.sample(key, model.backend.model, **options)
    parent = raw.draws[name_of_parent := model.family.likelihood.parent]
    for name in model.family.likelihood.params:
        if model.backend.model[name] in model.backend.model.deterministics:
            del raw.draws[name]
    theirs = model.backend._clean_results(raw.to_arviz(), omit_offsets, False)
    assert set(ours.posterior.data_vars) == set(theirs.posterior.data_vars)
    for name, values in theirs.posterior.data_vars.items():
        assert ours.posterior[name].dims == values.dims
        np.testing.assert_allclose(ours.posterior[name], values)
    fitted = model.predict(ours, inplace=False).posterior[name_of_parent]
    np.testing.assert_allclose(fitted, parent, atol=1e-9)


def test_a_new_group_borrows_the_effects_of_a_known_one(bambi, table, key, tmp_path):
    model = bambi.Model("y ~ 0 + (0 + kind|group)", table)
    with pytest.warns(sj.SamplingWarning):
        result = sj.interop.bambi.sample(key, model, method="sps", num_warmup=0, num_draws=5)
    new, tree = table.iloc[:3].assign(kind=list("abc"), group="unseen"), result.to_arviz()
    found = model.predict(tree, data=new, sample_new_groups=True, inplace=False).posterior["mu"]
    known = tree.posterior["kind|group"].transpose("group__factor_dim", ...)
    assert np.isclose(known, found.values).all(axis=-1).any(axis=0).all()
    result.save(tmp_path / "run.npz")
    with pytest.warns(sj.SamplingWarning):
        again, live = (
            sj.evidence(key, sj.load(tmp_path / "run.npz"), model),
            sj.evidence(key, result),
        )
    assert again.log_evidence == pytest.approx(live.log_evidence)


def test_another_model_is_refused(bambi, key):
    with pytest.raises(TypeError, match=r"model must be a bambi\.Model"):
        sj.interop.bambi.sample(key, "y ~ x")
