"""What the text of a Stan program shows of its priors."""

from pathlib import Path

import pytest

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
