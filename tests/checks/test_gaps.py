import numpy as np

from stereojax.checks.gaps import WIDE, find_gap


def test_a_gap_is_found_between_two_modes_and_not_in_tails_or_skew():
    generator = np.random.default_rng(0)
    columns = np.hstack(
        [generator.standard_cauchy((2000, 100)), generator.lognormal(0, 3, (2000, 100))]
    )
    assert find_gap(columns, WIDE) is None
    columns[:, 7] = generator.normal(np.resize([-30, 30, 30], 2000))
    column, low, high = find_gap(columns, WIDE)
    assert column == 7 and -30 < low < -25 and 25 < high < 30
