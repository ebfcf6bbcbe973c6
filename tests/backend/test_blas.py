"""The limit on the threads of the host's BLAS."""

import numpyro.distributions as dist
import pytest
from threadpoolctl import threadpool_limits

import smcjax
from smcjax._backend import _blas, one_blas_thread
from tests.support import KEY


def threads():
    return {library["num_threads"] for library in _blas._libraries().info()}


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
