import dataclasses
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import stereojax as sj
from stereojax.inference.recorder import Recorder
from tests.helpers import MAX_Z, assert_same, family, family_error, quietly

ZEROS = np.zeros(3)


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "gsps",
        "sss",
        "shmc",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("smtm", "sbps")),
    ],
)
def test_every_method_is_right_on_a_shifted_and_stretched_target(key, method):
    shape = {"df": 30, "loc": [100, -5, 0], "precision": [100, 1, 0.01]}
    result = sj.sample(key, family(**shape), ZEROS, method)
    assert result.draws.shape == (16, 1000, 3)
    assert family_error(result.draws, **shape) < MAX_Z
    assert result.method in result.reason and method in (result.method, "auto")


@pytest.mark.parametrize("seed", range(6))
def test_the_default_call_does_not_stick_in_a_light_tail(seed):
    """One long leapfrog step suits the bulk of a small Gaussian, and fails in its tail."""
    result = sj.sample(jax.random.key(seed), family(df=1e4), ZEROS)
    assert family_error(result.draws, df=1e4) < MAX_Z


def test_sps_learns_a_location_and_a_radius(key):
    result = sj.sample(key, family(df=30, loc=50, precision=10), ZEROS, "sps")
    assert family_error(result.draws, 30, 50, 10) < MAX_Z
    assert np.ptp(result.projection.scale.diagonal) == 0 and result.projection.radial is None


@pytest.mark.slow
@pytest.mark.parametrize("num_chains", [1, 4])
def test_few_chains(key, num_chains):
    result = sj.sample(
        key, family(df=1), ZEROS, num_chains=num_chains, num_draws=8000 // num_chains
    )
    assert result.draws.shape == (num_chains, 8000 // num_chains, 3)
    assert family_error(result.draws, df=1) < MAX_Z
    assert np.all(result.summary()["r_hat"] < 1.01)


@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_a_density_cut_off_beyond_the_start(key, outside):
    result = sj.sample(key, family(wall=1.0, outside=outside), ZEROS)
    uniform = 1 - stats.t.sf(result.draws[..., 0], 5) / stats.t.sf(1, 5)
    assert family_error(np.dstack([special.stdtrit(5, uniform), result.draws[..., 1:]])) < MAX_Z


def test_the_key_decides_the_draws_and_new_data_compiles_nothing(compilations):
    typed, raw, other = jax.random.key(7), jax.random.PRNGKey(7), jax.random.key(8)
    first = sj.sample(typed, family(), ZEROS)
    assert_same(first.draws, sj.sample(raw, family(), [0, 0, 0]).draws)
    compilations.clear()
    # These choose other layers and, with the wall, another kernel.
    for changes in ({"df": 1}, {"df": 1e4, "loc": 7}, {"wall": 0}):
        assert not np.any(
            sj.sample(other, family(**changes), ZEROS, num_draws=900).draws == first.draws[:, :900]
        )
    assert compilations == []


@pytest.mark.slow
def test_a_changed_global_is_noticed(key):
    data = {"centre": np.zeros(1), "shift": 0.0}

    def logdensity(x):
        return -jnp.sum((x - data["centre"] - data["shift"]) ** 2) * 50

    for change, expected in (({}, 0), ({"centre": np.ones(1)}, 1), ({"shift": 2.0}, 3)):
        data |= change
        result = quietly(key, logdensity, [0], "sps", num_warmup=0, use_gradient=False)
        np.testing.assert_allclose(result.logdensity, -50 * (result.draws[..., 0] - expected) ** 2)


def test_run_continues_from_a_result(key):
    result = sj.sample(key, family(), ZEROS)
    np.testing.assert_array_equal(result.states.position, result.draws[:, -1])
    assert family_error(sj.run(key, result.kernel, result.states, 500)[1].draws) < MAX_Z


@pytest.mark.parametrize("num_warmup", range(21))
def test_a_short_warm_up(key, num_warmup):
    for method in ("auto", "shmc"):
        result = quietly(key, family(), ZEROS, method, num_warmup=num_warmup, num_draws=1)
        assert result.draws.shape == (16, 1, 3) and np.isfinite(result.draws).all()
        assert "too few" in result.warnings[-1] and "x[2]" in str(result.summary())


def test_one_start_for_each_chain(key):
    starts = 1e3 * np.arange(48.0).reshape(16, 3)
    result = quietly(
        key, family(df=1e9, precision=1e-4), None, "sps", None, 0, 1, initial_positions=starts
    )
    stayed = ~result.info.is_accepted[:, 0]
    assert stayed.any()
    np.testing.assert_array_equal(result.draws[stayed, 0], starts[stayed])


def test_nested_positions_keep_and_thin(key):
    def logdensity(p):
        return jnp.reshape(-((p["a"] - 3) ** 2 + jnp.sum(p["b"]["c"] ** 2)) / 2, (1,))

    position, options = {"a": 0, "b": {"c": [[1, 2]]}}, {"method": "sss", "num_warmup": 300}
    whole = sj.sample(key, logdensity, position, num_draws=600, **options)
    kept = sj.sample(
        key, logdensity, position, num_draws=300, thin=2, keep=lambda p: p["a"] > 3, **options
    )
    assert whole.summary().names == ["a", "b.c[0, 0]", "b.c[0, 1]"]
    assert_same(kept.draws, whole.draws["a"][:, 1::2] > 3)
    assert abs(kept.draws.mean() - 0.5) < MAX_Z * 0.5 / np.sqrt(kept.summary()["ess_bulk"][0])


def host_density(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: -np.abs(np.asarray(x)), shape, x, vmap_method="expand_dims")


def test_a_scalar_density_with_no_gradient(key):
    result = sj.sample(key, host_density, 1, num_warmup=300, num_draws=300)
    assert result.draws.shape == (16, 300) and result.method in ("sss", "gsps")
    assert stats.kstest(result.draws[:, ::10].ravel(), stats.laplace.cdf).pvalue > 1e-4


def test_ctrl_c_returns_the_draws_so_far(key, monkeypatch):
    whole, add = sj.sample(key, family(), ZEROS), Recorder.add

    def interrupted(self, *arguments):
        if self.reached[0]:
            raise KeyboardInterrupt
        add(self, *arguments)

    monkeypatch.setattr(Recorder, "add", interrupted)
    with pytest.warns(sj.SamplingWarning, match="Interrupted after"):
        partial = sj.sample(key, family(), ZEROS)
    count = partial.draws.shape[1]
    assert 0 < count < 1000
    assert_same(partial.draws, whole.draws[:, :count])


def test_the_bar_covers_warm_up_and_is_silent_in_a_log(key, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # the notebooks' tests import it
    sj.sample(key, family(), ZEROS)
    assert capsys.readouterr().err == ""
    sj.sample(key, family(), ZEROS, progress=True)
    shown = capsys.readouterr().err
    assert "warm-up" in shown and "/1800" in shown
    assert re.search(r"sampling.*1000/1000 \[\d\d:\d\d<00:00", shown)


def test_an_integer_is_a_seed():
    assert_same(
        sj.sample(7, family(), ZEROS).draws, sj.sample(jax.random.key(7), family(), ZEROS).draws
    )
    with jax.enable_x64(False):  # where JAX's own seeds have 32 bits
        starts = [sj.uniform_start(seed, ZEROS)[0] for seed in (1, np.int64(2**32 + 1))]
    assert starts[0] != starts[1]
    for bad in (-1, 2**64, True, 1.0):
        with pytest.raises((TypeError, ValueError), match="seed"):
            sj.sample(bad, family(), ZEROS)


def test_another_librarys_words_get_ours_even_with_no_key():
    with pytest.raises(TypeError, match=r"(?s)chains=\. Use num_chains.*tune=.*num_warmup"):
        sj.sample(chains=4, tune=1000)


def test_var_names_chooses_what_is_stored():
    start = {"a": 0.0, "b": np.zeros(2)}
    whole, part = (
        sj.sample(0, lambda p: -(p["a"] ** 2) - p["b"] @ p["b"], start, var_names=names)
        for names in (None, "~a")
    )
    assert_same(part.draws, {"b": whole.draws["b"]})
    with pytest.raises(TypeError, match="needs a position that is a dict"):
        sj.sample(0, family(), ZEROS, var_names="x")


def test_the_summary_has_the_true_quantiles(key):
    result = sj.sample(key, family(), ZEROS)
    summary = result.summary()
    error = np.sqrt(0.05 * 0.95 / summary["ess_tail"])
    assert np.all(np.abs(stats.t.cdf(summary["q95"], 5) - 0.95) < MAX_Z * error)
    assert "<th>x[1]</th>" in result._repr_html_()
    wide = dataclasses.replace(result, draws=np.tile(result.draws[:, :20], 20))
    assert "20 more rows" in str(wide.summary())


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"method": "nuts"}, ValueError, "method must be one of"),
        ({"method": "rsps"}, ValueError, "method must be one of"),
        ({"num_draws": 0}, ValueError, "num_draws"),
        ({"num_chains": -1}, ValueError, "num_chains"),
        ({"num_warmup": -1}, ValueError, "num_warmup"),
        ({"thin": 0.5}, TypeError, "thin"),
        ({"key": "0"}, TypeError, "key"),
        ({"position": [np.nan, 0, 0]}, ValueError, "position must be finite"),
        ({"position": None}, TypeError, "position"),
        ({"initial_positions": np.zeros((3, 3)), "num_chains": 4}, ValueError, "initial_positions"),
        ({"scale": "full"}, ValueError, "scale"),
        ({"layers": "radial"}, TypeError, "layers"),
        ({"devices": []}, ValueError, "devices"),
        ({"num_draws": 10**9, "num_chains": 1000}, ValueError, "GiB.*thin"),
        ({"logdensity": lambda x: -(x**2)}, ValueError, "must return a scalar"),
        ({"logdensity": lambda x: 0.0 if x[0] > 0 else 1.0}, TypeError, "cannot be traced"),
        (
            {"logdensity": family(wall=1e6, outside=np.nan)},
            ValueError,
            "NaN or infinite at position",
        ),
        (
            {"logdensity": family(wall=1), "initial_positions": [ZEROS.tolist()]},
            ValueError,
            "chain 0",
        ),
        (
            {"logdensity": host_density, "position": 0, "method": "shmc"},
            TypeError,
            "differentiated",
        ),
    ],
)
def test_bad_arguments(key, changes, error, message):
    with pytest.raises(error, match=message):
        sj.sample(**{"key": key, "logdensity": family(), "position": ZEROS} | changes)


@pytest.mark.slow
def test_a_thousand_short_chains_are_right_and_checked(key):
    result = sj.sample(key, family(df=2), ZEROS, num_chains=1024, num_draws=10)
    assert family_error(result.draws, df=2) < MAX_Z
    two_modes = family(df=1e4, loc=30, mirror=np.log(3))
    options = {"num_draws": 5, "search": 0}
    stuck = quietly(key, two_modes, ZEROS, "shmc", 1024, layers=("affine", "radial"), **options)
    assert "Nested R-hat" in str(stuck)
    # With the flow, warm-up's chains may cross between the modes, and so get their weights right.
    result = quietly(key, two_modes, ZEROS, "shmc", 1024, **options)
    error = (np.mean(result.draws[:, 0, 0] < 0) - 3 / 4) / (3 / 16 / 1024) ** 0.5
    assert "chains disagree" in str(result) or abs(error) < MAX_Z
