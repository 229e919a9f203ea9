"""The interface against Stan itself: the same density, starts, data and outputs."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z, is_uniform
from tests.interop import stan_programs
from tests.interop.captured import captured

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore::stereojax.SamplingWarning")]
NORMAL = "parameters { real m; } model { m ~ std_normal(); }"
SHORT = {"method": "sps", "num_warmup": 0, "num_draws": 40}


@pytest.fixture(autouse=True)
def stanli():
    return pytest.importorskip("stanli")


def described(code, data=None, seed=0, **options):
    return captured(sj.interop.stan.sample, jax.random.key(seed), code, data, **options)


def reported(code, data=None, m=0.5):
    return jax.device_get(described(code, data)[0].constrain({"m": jnp.array(m)}))


def seen(kind, value):
    code = f"data {{ {kind} x; }} {NORMAL} generated quantities {{ {kind} seen = x; }}"
    return reported(code, {"x": value})["seen"]


@pytest.mark.parametrize("seed", range(25))
def test_a_generated_program_has_stans_density_values_and_starts(stanli, seed):
    code, data = stan_programs.with_parameters(seed)
    model, options = described(code, data)
    own_seed = model.fields["_interface"]["settings"]["seed"]
    theirs = stanli.bridgestan_model(stan_code=code, data=data, seed=own_seed)
    owners = np.array([name.partition(".")[0] for name in theirs.param_unc_names()])
    generator, both = np.random.default_rng(seed), jax.jit(jax.value_and_grad(model.logdensity))
    for first in (-2, 2, -1, 1):
        x = np.r_[first, generator.normal(size=len(owners) - 1)]
        position = {k: x[owners == k].reshape(v.shape) for k, v in options["position"].items()}
        value, gradient = both(position)
        if abs(first) == 2:
            with pytest.raises(RuntimeError):
                theirs.log_density(x)
            assert value == -np.inf
            continue
        expected, slopes = theirs.log_density_gradient(x)
        assert value == expected
        for name, slope in gradient.items():
            np.testing.assert_array_equal(slope.ravel(), slopes[owners == name])
    values, blocks = jax.device_get(model.constrain(position)), {"include_tp": 1, "include_gq": 1}
    row = theirs.param_constrain(x, **blocks, rng=theirs.new_rng(1))
    for label, number in zip(theirs.param_names(**blocks), row, strict=True):
        name, *index = label.split(".")
        assert values[name][tuple(int(i) - 1 for i in index)] == number
    for names in (position, [name for name in position if generator.random() < 0.5]):
        start = described(code, data, position={name: values[name] for name in names})[1]
        again = model.constrain(start["position"])
        for name in names:
            np.testing.assert_allclose(again[name], values[name], atol=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_data_arrive_as_they_are_and_no_other_shape_passes(seed):
    code, value = stan_programs.with_data(seed)
    found = reported(code, {"K": 2, "x": value})
    np.testing.assert_array_equal(found.get("seen", value if not value.size else None), value)
    for other in (value.T, value.ravel(), value[None], value.squeeze()):
        if other.shape != value.shape and value.size:
            with pytest.raises(ValueError, match=r"data\['x'\] has the shape"):
                described(code, {"K": 2, "x": other})


def test_data_may_be_held_in_any_usual_form(tmp_path):
    pandas = pytest.importorskip("pandas")
    flags = np.array([True, False, True])
    forms = flags, list(flags), tuple(flags.tolist()), jnp.array(flags), np.ma.array(flags)
    columns = (pandas.Series(flags, [5, 1, 3]).astype(t) for t in ("boolean", "Int64", object))
    for value in (*forms, *columns, pandas.Categorical([1, 0, 1])):
        assert seen("array[3] int", value).tolist() == [1, 0, 1]
    assert seen("matrix[1, 2]", pandas.DataFrame({"a": [1], "b": [2.5]})).tolist() == [[1, 2.5]]
    odd = [np.inf, -np.inf, np.nan]
    np.testing.assert_array_equal(seen("vector[3]", odd), odd)
    (path := tmp_path / "data.json").write_text('{"x": ["Inf", -Infinity, NaN], "note": null}')
    code = f"data {{ vector[3] x; }} {NORMAL} generated quantities {{ vector[3] seen = x; }}"
    np.testing.assert_array_equal(reported(code, path)["seen"], odd)
    path.write_text(json.dumps({"x": [[1, 2, 3]]}))
    with pytest.raises(ValueError, match=r"data\['x'\] has the shape \(1, 3\)"):
        described(code, str(path))


def test_a_missing_value_is_named():
    pandas, masked = pytest.importorskip("pandas"), np.ma.masked_equal([1.0, -999], -999)
    lacking = [1.0, None], [1.0, np.ma.masked], pandas.Series([True, None], dtype="boolean")
    for value in (masked, *lacking):
        with pytest.raises(ValueError, match=r"data\['x'\].*(masked|missing)"):
            seen("vector[2]", value)
    with pytest.raises(ValueError, match="masked"):
        seen("array[1, 1] vector[2]", [[masked]])
    with pytest.raises(ValueError, match="data lacks 'x'"):
        described(f"data {{ real x; }} {NORMAL}")


def test_declarations_may_be_included_shared_and_computed(tmp_path):
    (tmp_path / "data.stan").write_text("data { array[2] int n; matrix[twice(n[1]), 3] a, b; }")
    code = "functions { int twice(int k) { return 2 * k; } }\n#include data.stan\n" + NORMAL
    (path := tmp_path / "model.stan").write_text(code)
    data = {"n": [1, 5], "a": np.ones((2, 3)), "b": np.ones((2, 3))}
    assert described(path, data)[0].parameters == ("m",)
    with pytest.raises(ValueError, match=r"data\['b'\] has the shape \(3, 2\).* \(2, 3\)"):
        described(path, data | {"b": np.ones((3, 2))})


@pytest.mark.parametrize("data", [{"N": 0, "y": np.zeros(0)}, {"N": 0}, {"N": 1, "y": [2]}])
def test_no_counts_add_nothing(data):
    code = """functions { real mine_lpdf(array[] real x, real m) { return -square(m); } }
    data { int N; array[N] int y; } parameters { real m; }
    model {
      y ~ mine(m);
      if (N < 5) y ~ poisson_log(m); else reject("many; too many");
      target += 2 * poisson_log_lpmf(y[2:N] | m);
    }
    generated quantities { real fit = poisson_log_lpmf(y | m); }"""
    model, y = described(code, data)[0], np.array(data.get("y", []))
    position = {"m": jnp.array(0.5)}
    np.testing.assert_allclose(model.logdensity(position), np.sum(y / 2 - np.e**0.5) - 0.25)
    fit = stats.poisson.logpmf(y, np.e**0.5).sum()
    np.testing.assert_allclose(model.constrain(position)["fit"], fit)


@pytest.mark.parametrize(
    ("code", "data"),
    [
        (f"data {{ tuple(real, int) p; }} {NORMAL}", {"p": (1.0, 2)}),
        (f"data {{ complex p; }} {NORMAL}", {"p": 1j}),
        ("parameters { complex z; }", None),
        ("parameters { tuple(real, real) z; }", None),
    ],
)
def test_a_type_that_the_runtime_lacks_points_to_bridgestan(code, data):
    with pytest.raises(ValueError, match="Compile the program with bridgestan"):
        described(code, data)


def test_random_transformed_data_follow_the_key():
    code = f"transformed data {{ real c = normal_rng(0, 1); }} {NORMAL}"
    code += "generated quantities { real seen = c; }"
    models = (described(code, seed=seed)[0] for seed in (0, 1, 0))
    first, other, again = (model.constrain({"m": jnp.zeros(())})["seen"] for model in models)
    assert first == again != other


def test_a_start_may_leave_out_what_a_bound_needs():
    code = """parameters { real a; real<lower=a> b; real<lower=b, upper=b + 2> c; vector[0] z; }"""
    for given in ({"a": 1e6}, {"b": -1.0}, {"a": 50.0, "c": 52.5, "z": []}):
        model, options = described(code, position=given)
        values = model.constrain(options["position"])
        assert all(np.isclose(values[name], given[name]) for name in given.keys() - {"z"})
    model, options = described(code, initial_positions={"b": np.array([-1.0, 9.0])})
    np.testing.assert_allclose(
        jax.vmap(model.constrain)(options["initial_positions"])["b"], [-1, 9]
    )
    with pytest.raises(ValueError, match=r"position\['b'\] must lie strictly inside"):
        described(code, position={"a": 3.0, "b": 2.0, "c": 2.5})


def test_a_quantity_that_cannot_be_computed_takes_only_its_own(key):
    code = """parameters { real m; } transformed parameters { real t = m + 1; }
    model { m ~ std_normal(); }
    generated quantities {
      real before = 2 * m, mixed = 0;
      vector[2] noisy; vector[2] plain; array[0] real empty;
      complex z = to_complex(before, 1);
      tuple(real, real) pair = (m, 1.0);
      for (i in 1:2) { noisy[i] = normal_rng(0, m); if (i == 1) plain[i] = m; else plain[i] = t; }
      mixed += get_real(z);
      real after = noisy[1] * 0 + 1;
      real<upper=1> capped = m;
      real last = sum(plain);
    }"""
    result = sj.interop.stan.sample(key, code, **SHORT)
    draws, m = result.draws, result.draws["m"]
    assert draws.keys() == {"m", "t", "before", "noisy", "plain", "after", "capped", "last"}
    assert "lack the generated quantities mixed, z and pair" in result.warnings[0]
    assert "failed at some draws" in result.warnings[1] and (m < 0).any() and (m > 1).any()
    expected = {"t": m + 1, "before": 2 * m, "last": 2 * m + 1}
    expected |= {"after": np.where(m > 0, 1, np.nan), "capped": np.where(m <= 1, m, np.nan)}
    for name, values in expected.items():
        np.testing.assert_allclose(draws[name], values, atol=1e-12)


@pytest.mark.slow
def test_an_index_out_of_range_ends_the_run_only_where_the_chains_go(key):
    code = """data { real edge; } parameters { vector[2] v; }
    model { v ~ std_normal(); target += 0 * v[v[1] > edge ? 3 : 1]; }"""
    with pytest.raises(ValueError, match="index out of range"):
        sj.interop.stan.sample(key, code, {"edge": 1}, num_draws=200)
    draws = sj.interop.stan.sample(key, code, {"edge": 9}, num_draws=200).draws
    assert is_uniform(stats.norm.cdf(draws["v"]))


@pytest.mark.slow
def test_a_stored_result_gives_its_evidence_with_the_program(key, tmp_path):
    code = """data { real y; } transformed data { real c = normal_rng(0, 1); }
    parameters { real m; simplex[1] w; }
    model { target += normal_lpdf(m | c, 1) + normal_lpdf(y | m, 1); }
    generated quantities { real seen = c; }"""
    result = sj.interop.stan.sample(key, code, {"y": 1.5}, num_draws=200, checkpoint=tmp_path)
    exact = stats.norm.logpdf(1.5, result.draws["seen"][0, 0], 2**0.5)
    found = sj.evidence(key, loaded := sj.load(tmp_path), code)
    assert abs(found.log_evidence - exact) < MAX_Z * found.error < 0.1
    with pytest.raises(ValueError, match="another density"):
        sj.evidence(key, loaded, (code, {"y": 3}))
