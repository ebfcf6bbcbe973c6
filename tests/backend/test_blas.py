"""The limit on the threads of the host's BLAS."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpyro.distributions as dist
import pytest
from threadpoolctl import threadpool_limits

import smcjax
from smcjax._backend import _blas, one_blas_thread
from tests.support import KEY


def threads():
    return {library.num_threads for library in _blas._libraries()}


@pytest.mark.skipif(not threads(), reason="no known BLAS")
def test_the_users_setting_returns_after_the_last_of_two_overlapping_runs():
    with threadpool_limits(2):
        first = one_blas_thread()
        first.__enter__()
        with pytest.raises(KeyboardInterrupt), one_blas_thread():
            first.__exit__(None, None, None)
            assert threads() == {1}
            raise KeyboardInterrupt
        assert threads() == {2}


@pytest.mark.skipif(not threads(), reason="no known BLAS")
def test_it_returns_if_the_first_run_ends_first_in_a_thread_that_lives_on(request):
    libraries = _blas._libraries()
    request.addfinalizer(functools.partial(_blas._allow, [x.num_threads for x in libraries]))
    _blas._allow([2] * len(libraries))
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        first, second = one_blas_thread(), one_blas_thread()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == {2}


@pytest.mark.skipif(not threads(), reason="no known BLAS")
def test_a_likelihood_on_the_host_keeps_the_users_setting():
    seen = set()

    def log_likelihood(x):
        seen.update(threads())
        return -(x**2)

    with threadpool_limits(2):
        smcjax.sample(
            KEY, smcjax.Model(dist.Normal(), smcjax.on_host(log_likelihood, batched=True))
        )
        assert seen == threads() == {2}
