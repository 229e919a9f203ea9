import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.checks.diagnosis import Run, find_problems
from stereojax.checks.finding import Finding, Kind
from tests.helpers import MAX_Z, family, quietly

ZEROS = np.zeros(3)


def problems(draws, is_entered=lambda column, side: False, **flags):
    ones = np.ones(draws.shape[:2], int)
    moved = np.diff(draws[..., 0], axis=1, prepend=np.nan) != 0
    trace = sj.Trace(
        draws, -np.sum(draws**2, axis=-1) / 2, sj.Info(ones, 0 * ones, is_accepted=moved, **flags)
    )
    run = Run(trace, sj.TailReport(np.inf, -np.inf), is_entered=is_entered)
    return "\n".join(finding.text for finding in find_problems(run))


def autoregression(correlation, shape=(16, 1000, 100)):
    x = np.random.default_rng(0).normal(size=shape)
    for t in range(1, shape[1]):
        x[:, t] = correlation * x[:, t - 1] + np.sqrt(1 - correlation**2) * x[:, t]
    return x


@pytest.mark.parametrize("correlation", [0, 0.85])  # the second has an ESS of 1300
def test_good_draws_raise_nothing(correlation):
    assert problems(autoregression(correlation)) == ""


def test_one_bad_coordinate_among_many_is_found():
    draws = autoregression(0)
    draws[..., 70] = autoregression(0.99, (16, 1000, 1))[..., 0]
    assert "ESS is only" in problems(draws) and "x[70]" in problems(draws)


def test_chains_that_differ_in_place_or_spread():
    shifted, widened = autoregression(0, (4, 1000, 2)), autoregression(0, (4, 1000, 2))
    shifted[0] += 0.6
    widened[0] *= 2.5
    assert "R-hat" in problems(shifted) and "R-hat" in problems(widened)


def test_a_stuck_chain_is_named():
    draws = autoregression(0, (16, 1000, 2))
    draws[3, 500:800] = draws[3, 500]
    assert "chain 3 did not move for 299 draws" in problems(draws)


def test_spare_chains_in_another_mode(key):
    options = {"num_chains": 1, "num_draws": 4000, "method": "sps", "layers": (), "search": 0}
    result = quietly(key, family(df=1e3, loc=15, mirror=0), ZEROS, **options)
    assert "spare chains of warm-up ended far" in result.warnings[0]


def test_kernel_flags():
    draws = autoregression(0, (4, 1000, 2))
    often = np.arange(4000).reshape(4, 1000) % 10 == 0
    assert "diverged" in problems(draws, is_divergent=often, acceptance_rate=1.0 - often)
    assert "limit on evaluations" in problems(draws, reached_limit=often)
    assert "violated" in problems(draws, num_bound_violations=often * 1, num_bounces=often * 5)


@pytest.mark.parametrize("precision", [[1, 1, 0], 0], ids=["one coordinate", "all"])
def test_an_improper_density(key, precision):
    with pytest.warns(sj.SamplingWarning, match="improper") as caught:
        result = sj.sample(key, family(precision=precision), ZEROS, num_draws=100)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.tails.index >= 0 and "tails are heavy" not in repr(result)


def test_float32_that_is_too_coarse(key):
    with pytest.warns(sj.SamplingWarning, match="too coarse.*float64"):
        sj.sample(
            key, family(np.float32, offset=1e8), ZEROS.astype(np.float32), "sss", 16, 100, 100
        )


@pytest.mark.slow
def test_sbps_flags_a_wall(key):
    with pytest.warns(sj.SamplingWarning, match="hard wall"):
        sj.sample(key, family(wall=0), ZEROS, "sbps", num_warmup=100, num_draws=20)


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_on_one_sphere_are_right_or_warned_of(seed):
    two_modes = family(df=1e3, loc=15, mirror=np.log(3))
    result = quietly(jax.random.key(seed), two_modes, ZEROS, search=0)
    share = np.mean(result.draws[..., 0] > 0)
    assert 0 < share < 1 or "another mode" in result.warnings[0]
    assert result.warnings or abs(share - 0.25) < MAX_Z * np.sqrt(0.25 * 0.75 / 400)


def test_many_short_chains_are_judged_as_an_ensemble():
    draws = autoregression(0.7, (1024, 10, 5))
    assert problems(draws) == ""
    draws[::8, :, 3] += 1.5  # the chains that began at one point remember it
    assert problems(draws).startswith("Nested R-hat") and "x[3]" in problems(draws)


@pytest.mark.parametrize("shape", [(1024, 50), (1024, 10), (256, 400), (100, 1000)])
@pytest.mark.parametrize("share", [0.02, 0.12, 0.35, 0.5])
def test_frozen_modes_are_found_whatever_their_weights(shape, share):
    draws = autoregression(0.5, (*shape, 2))
    assert problems(draws) == ""
    draws[np.random.default_rng(0).permutation(shape[0])[: int(share * shape[0])], :, 1] += 100
    assert "chains disagree" in problems(draws) and "x[1]" in problems(draws)


def test_frozen_modes_that_no_one_coordinate_shows():
    draws = autoregression(0, (1024, 50, 8)) * [0.01, *[1] * 7]
    draws[:300, :, 0] += 0.2
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    assert "300 of them stay apart" in problems(draws @ turn)


def test_frozen_modes_in_what_is_not_kept(key):
    starts = np.outer(np.resize([1, -1], 16), [0, 0, 15.0])
    logdensity = family(df=1e4, loc=[0, 0, 15], mirror=0)
    options = {"initial_positions": starts, "method": "sps", "num_warmup": 0}
    result = quietly(key, logdensity, keep=lambda x: x[0], **options)
    assert "8 of them stay apart from the rest, most of all in x[2]" in " ".join(result.warnings)


def test_a_warning_has_the_users_names_whatever_is_kept(key):
    def logdensity(p):
        return family(df=1e4, loc=[0, 0, 15], mirror=0)(jax.numpy.append(p["a"], p["beta"]))

    starts = {"a": np.zeros(16), "beta": np.outer(np.resize([1, -1], 16), [0, 15.0])}
    options = {"initial_positions": starts, "method": "sps", "num_warmup": 0, "num_draws": 200}
    for keep, name in ((lambda p: p["beta"], "beta[1]"), (lambda p: 2 * p["beta"], "keep(...)[1]")):
        text = " ".join(quietly(key, logdensity, keep=keep, **options).warnings)
        assert name in text and "x[" not in text


def test_rejections_at_one_edge_show_a_narrow_region_with_no_divergence():
    draws = autoregression(0, (16, 1000, 100))
    flags = {"is_divergent": np.zeros((16, 1000), bool)}
    rates = np.random.default_rng(1).uniform(0.6, 1, (16, 1000))
    assert problems(draws, acceptance_rate=rates, **flags) == ""
    rates[:, 1:][draws[:, :-1, 70] > 2.3] = 0.2
    assert "where x[70] is high" in problems(draws, acceptance_rate=rates, **flags)
    cleared = {"is_entered": lambda *edge: edge == (70, 1), "acceptance_rate": rates}
    assert problems(draws, **cleared, **flags) == ""


def test_a_findings_kind_decides_what_is_reported_and_its_words_do_not():
    draws = np.random.default_rng(0).normal(size=(16, 1000, 1))
    ones = np.ones(draws.shape[:2], int)
    trace = sj.Trace(draws, -(draws[..., 0] ** 2) / 2, sj.Info(ones, 0 * ones))

    def kinds(*findings, tail_index=np.inf, left_out=None):
        run = Run(
            trace, sj.TailReport(tail_index, 0), None, findings, search={"left_out": left_out}
        )
        return [finding.kind for finding in find_problems(run)]

    misleading = Finding(Kind.WALL, "an improper narrow region, in another mode")
    neck, mode, improper = (
        Finding(kind, "") for kind in (Kind.NARROW_REGION, Kind.MISSED_MODE, Kind.IMPROPER)
    )
    assert kinds(neck, misleading) == [Kind.WALL, Kind.NARROW_REGION]
    assert kinds(mode, misleading, left_out="many") == [Kind.TOO_MANY_MODES, Kind.WALL]
    assert kinds(misleading, tail_index=0) == [Kind.WALL, Kind.IMPROPER]
    assert kinds(improper, tail_index=0) == [Kind.IMPROPER]
