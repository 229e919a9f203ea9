"""A call changes nothing in its process that the user's code could see."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl

import stereojax as sj
from stereojax.core.blas import host_numerics, users_code
from tests.helpers import family


@pytest.fixture
def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not libraries.info():
        pytest.skip("this BLAS has no setting for its threads")
    with libraries.limit(limits=2):
        yield lambda: min(each["num_threads"] for each in libraries.info())


def test_the_users_code_has_its_own_blas_threads(key, blas_threads):
    seen = set()

    def logdensity(x):
        seen.add(blas_threads())
        return -np.sum(x**2, axis=1) / 2

    result = sj.sample(key, sj.black_box(logdensity, batched=True), np.zeros(2), num_draws=200)
    sj.evidence(key, result)
    assert seen == {2} == {blas_threads()}


def test_a_fit_takes_one_thread_only_while_no_other_call_runs(blas_threads):
    with ThreadPoolExecutor(1) as pool:
        with host_numerics():
            assert blas_threads() == 1
            other = pool.submit(users_code()(blas_threads))
        assert other.result() == 2
        with users_code():
            assert pool.submit(host_numerics()(blas_threads)).result() == 2
    assert blas_threads() == 2


def test_calls_in_threads_give_their_own_draws_and_keep_the_warning_filters():
    def draws(seed):
        return sj.sample(jax.random.key(seed), family(), np.zeros(3), "sss").draws

    alone, filters = [draws(seed) for seed in range(3)], list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(list(pool.map(draws, range(3))), alone, rtol=1e-6)
    assert warnings.filters == filters
