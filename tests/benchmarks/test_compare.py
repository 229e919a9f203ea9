import numpy as np
import pytest

from benchmarks import yardstick
from benchmarks.compare import Outcome, comparison


def run(seed, factors=(1,) * 10, num_keys=3, verdict="quiet"):
    generator = np.random.default_rng(seed)
    return [
        Outcome(f"t{n}", str(key), verdict, {"speed": 10**n * factor * generator.lognormal(0, 0.1)})
        for n, factor in enumerate(factors)
        for key in range(num_keys)
    ]


def cells(before, after, name="speed"):
    lines = comparison(before, after).splitlines()
    return next(line for line in lines if line.startswith(f"| {name} |"))[2:-2].split(" | ")


def test_noise_alone_is_marked_once_in_twenty():
    rows = [cells(run(2 * seed), run(2 * seed + 1)) for seed in range(200)]
    error = (0.05 * 0.95 / len(rows)) ** 0.5
    assert np.mean([row[4] == "yes" for row in rows]) < 0.05 + 4 * error
    assert np.mean([row[5] != "none" for row in rows]) < 0.05 + 4 * error


def test_a_change_is_marked_where_it_is():
    assert cells(run(0), run(1, [1.25] * 10))[4] == "yes"
    assert cells(run(0), run(1, [0.4, *[1] * 9]))[5].startswith("t0 ×0.")
    assert cells(run(0), run(0))[2:] == ["1", cells(run(0), run(0))[3], "no", "none"]
    assert cells(run(0), run(1, verdict="warned"), "warned")[1:4] == ["0", "30", "yes"]


def test_what_cannot_be_compared_is_said():
    assert "--keys 2" in cells(run(0, num_keys=1), run(1, num_keys=1))[4]
    assert cells(run(0), run(1, [0, *[1] * 9]))[1] == "27/30"
    with pytest.raises(ValueError, match="no call in common"):
        comparison(run(0), [])


def test_the_gap_between_two_runs_is_in_standard_errors():
    ours, theirs = (np.random.default_rng(n).normal(size=(n, 1000, 3)) for n in (16, 4))
    ours[..., 1] += 0.2
    ours[..., 2] = theirs[..., 2] = 0  # as a Cholesky factor has
    own = yardstick.marginals(ours)
    gaps = yardstick.gaps(ours, own, yardstick.marginals(theirs))
    expected = 0.2 * 0.4 / (0.25 * (1 / 16_000 + 1 / 4000)) ** 0.5
    assert gaps[0] < 4.5 and abs(gaps[1] - expected) < 4.5 and gaps[2] == 0
    assert own.ess.min() > 10_000 and yardstick.worst_r_hat(ours) < 1.01
    assert yardstick.marginals(np.ones((4, 10, 2))).ess.min() == 0
