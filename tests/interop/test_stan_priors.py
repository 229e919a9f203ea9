"""What the text of a Stan program shows of its priors."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from stereojax.interop.stan.prior_draws import prior_of
from stereojax.interop.stan.priors import unnormalised
from stereojax.interop.stan.text import Source


@pytest.mark.parametrize(
    ("declared", "model", "said"),
    [
        ("real x", "target += normal_lpdf(1.5 | x, 1)", "no statement"),
        ("real x", "xx ~ normal(0, 1); y - x ~ normal(0, 1)", "no statement"),
        ("real<lower=0, upper=5> x", "y ~ normal(x, 1)", "no statement"),
        ("simplex[3] x", "k ~ categorical(x)", "no statement"),
        ("real<lower=0> x", "target += cauchy_lpdf(x | 0, 5)", "cuts"),
        ("real<lower=1> x", "x ~ gamma(2, 2)", "cuts"),
        ("real<lower=0, upper=fmin(a, b)> x", "x ~ exponential(1)", "cuts"),
        ("real<lower=0, upper=1> x", "x ~ uniform(0, 2)", "cuts"),
        ("ordered[3] x", "target += std_normal_lpdf(x)", "cuts"),
        ("real x", "x ~ normal(0, 1)", None),
        ("real<offset=1, multiplier=2> x", "if (a) x ~ normal(0, 1)", None),
        ("matrix[2, 2] x", "target += std_normal_lpdf(to_vector(x))", None),
        ("array[2] vector[3] x", "for (i in 1:2) x[i][j[1]] ~ std_normal()", None),
        ("real<lower=0, upper=1> x", "k ~ bernoulli(x)", None),
        ("vector<lower=0.0>[3] x", "x ~ lognormal(0, 1)", None),
        ("real<lower=-a, upper=b> x", "target += uniform_lpdf(x | -a, b)", None),
        ("real<lower=0> x", "x ~ normal(0, 1) T[0, ]", None),
        ("real<lower=0> x", "target += cauchy_lpdf(x | 0, 1) - cauchy_lccdf(0 | 0, 1)", None),
        ("cholesky_factor_corr[3] x", "x ~ lkj_corr_cholesky(2)", None),
    ],
)
def test_a_flat_or_cut_prior_is_named(declared, model, said):
    source = Source.of(f"parameters {{ {declared}; }} model {{ {model}; }}", Path())
    notes = list(unnormalised(source))
    assert [said in note and " x," in note for note in notes] == [True] * bool(said)


@pytest.mark.parametrize(
    ("declared", "model", "law", "constrain"),
    [
        ("vector[2] x", "x ~ normal(3, s)", stats.norm(3, 7), lambda w: w),
        (
            "real<lower=1> x",
            "target += cauchy_lpdf(x | 1, 2.5)",
            stats.halfcauchy(1, 2.5),
            lambda w: 1 + np.exp(w),
        ),
        ("real<upper=0> x", "x ~ std_normal()", stats.truncnorm(-np.inf, 0), lambda w: -np.exp(w)),
        ("real<lower=0> x", "x ~ gamma(2, 0.1)", stats.gamma(2, scale=10), np.exp),
        ("real<lower=0, upper=1> x", "x ~ beta(2, 5)", stats.beta(2, 5), special.expit),
        ("real x", "x ~ normal(mu, 1)", None, None),
        ("real<multiplier=3> x", "x ~ normal(0, 1)", None, None),
        ("ordered[2] x", "x ~ normal(0, 1)", None, None),
        ("real x", "x ~ skew_normal(0, 1, 2)", None, None),
    ],
)
def test_a_prior_is_drawn_from_where_its_text_says_all(declared, model, law, constrain):
    source = Source.of(f"parameters {{ {declared}; }} model {{ {model}; }}", Path())
    free = {"x": np.arange(2) if "[2]" in declared else np.array(0)}
    drawn = prior_of(source, {"s": np.array(7)}, free)(0, 4000)["x"]
    assert drawn.shape == (4000, *free["x"].shape) and np.isfinite(drawn).any() == bool(law)
    if law:
        assert stats.kstest(constrain(drawn[np.isfinite(drawn)]), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("model", "is_open"),
    [("ode_rk45(f, y, 0, t)", True), ("while (x > 0) {}", True), ("mode(x); // while (", False)],
)
def test_a_solver_or_an_open_loop_is_seen(model, is_open):
    assert Source.of(f"model {{ {model}\n }}", Path()).has_open_loops == is_open
