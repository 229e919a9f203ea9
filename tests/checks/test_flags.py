"""The checks that run inside a program, on draws whose faults are known."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

from stereojax.checks import flags
from stereojax.checks.indicators import indicator_mixing
from stereojax.kernels.base import Info
from stereojax.probe.mass import bridge_error, bridge_sampling

SHAPE = 16, 1000
measure = jax.jit(flags.measure)


def autoregression(rho, shape):
    noise = np.random.default_rng(0).standard_normal((shape[0], 500 + shape[1], *shape[2:]))
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)[:, 500:]


@pytest.mark.parametrize(
    ("rho", "shape"), [(0, SHAPE), (0.9, SHAPE), (0.6, (1, 4001)), (0.5, (256, 40))]
)
def test_the_ess_is_that_of_theory(rho, shape):
    values = autoregression(rho, (*shape, 50))
    r_hat, ess = jax.jit(indicator_mixing)(values, np.zeros((1, 50)))
    lags = np.arange(1, shape[1])  # the signs of two normals have Sheppard's correlation
    time = 1 + 2 * np.sum((1 - lags / shape[1]) * 2 / np.pi * np.arcsin(rho**lags))
    # The cap at the number of draws cuts off half of the noise, which is under a tenth.
    assert abs(np.log(ess * time / np.prod(shape)).mean()) < 0.08
    assert r_hat.max() < 1.04


def raised(x, acceptance=0.9, is_divergent=False, shift=0.0, tail_index=np.inf, cut_short=False):
    ones = np.ones(SHAPE, int)
    info = Info(ones, 0 * ones, acceptance * ones, None, is_divergent & (ones > 0))
    info = info.replace(reached_limit=cut_short & (ones > 0))
    logdensity = shift - (x**2).sum(axis=2) / 2
    found = jax.device_get(measure(x, logdensity, info, np.float64(tail_index)))
    names = {name for name, flag in flags.flags_of(found, *SHAPE).items() if flag}
    findings = list(flags.findings_of(found, ["a", "b"], *SHAPE))
    assert {each.kind for each in findings} <= names and bool(findings) == bool(names)
    return names, " ".join(each.text for each in findings)


def test_each_fault_raises_its_own_flag_and_has_words():
    x = autoregression(0.3, (*SHAPE, 2))
    assert raised(x) == (set(), "")
    assert raised(x + 6 * (np.arange(16) == 3)[:, None, None])[0] == {"unmixed"}
    assert raised(autoregression(0.99, x.shape))[0] == {"unmixed"}
    assert not raised(x, shift=(x**2).sum(axis=2) / 2)[0]  # a flat density
    names, text = raised(x * [1, 0])
    assert names == {"unmixed"} and "only 0 for b" in text
    is_low = np.roll(x[..., 1], 1, axis=1) < -2
    for rate in (0.1, 0.45):  # steps that shorten themselves keep that much at a neck's mouth
        names, text = raised(x, acceptance=np.where(is_low, rate, 0.9))
        assert names == {"narrow_region"} and "b is low" in text
    assert not raised(x, acceptance=np.where(is_low, 0.7, 0.9))[0]
    assert raised(x, is_divergent=np.arange(1000) % 20 == 0)[0] == {"narrow_region"}
    assert raised(x, tail_index=0)[0] == {"improper"}
    assert raised(x, cut_short=np.arange(1000) == 7)[0] == {"kernel_limit"}
    assert "rounding" in raised(x, shift=1e15)[0]
    assert "at the start" in raised(x, shift=-np.inf)[1]


@pytest.mark.parametrize("hidden", [0, 0.2])
def test_uniform_points_give_the_mass_and_find_what_the_draws_lack(hidden):
    """On [0, 1], the draws are of a beta law alone, beside which may lie a narrow mode."""
    generator, law = np.random.default_rng(0), stats.beta(2, 8)

    def logdensity(x):
        return np.log((1 - hidden) * law.pdf(x) + hidden * stats.norm(0.9, 0.005).pdf(x))

    at_draws, at_points = logdensity(law.rvs(4096, generator)), logdensity(generator.random(4096))
    log_mass, *shares = jax.jit(bridge_sampling)(at_draws, at_points, 4096.0)
    assert log_mass == pytest.approx(bridge_sampling(at_draws, at_points, 4096.0)[0], abs=1e-5)
    unseen = flags.unseen_mass(at_draws - log_mass, at_points - log_mass)
    assert (unseen > 0.03) == bool(hidden)
    assert hidden or abs(log_mass) < 4.5 * bridge_error(*shares, 4096)
