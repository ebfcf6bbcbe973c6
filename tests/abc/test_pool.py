"""A task in the pool must see what it would see alone."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from smcjax import abc
from smcjax._core import Point
from smcjax._models import Counts, layout_of
from smcjax.abc._pool import UNLIMITED, Trials, first_hits
from smcjax.abc._simulation import SimulatedModel
from tests.support import KEY, assert_unbiased

SIZE = 3000


@functools.partial(jax.jit, static_argnames="width")
def seek(rates, first_allowed, limits, allowance=UNLIMITED, width=SIZE):
    """Trials hit at each task's rate, from its first allowed one on."""
    joint = abc.Model(dist.Normal(), lambda key, rate: jax.random.uniform(key) / rate, 0.0)._joint
    model = dataclasses.replace(
        SimulatedModel(joint, layout_of(joint), width, False), allowance=allowance
    )

    def source(key, tasks, indices):
        return Trials(Point(rates[tasks][None]), indices >= first_allowed[tasks], (tasks, indices))

    return first_hits(KEY, source, limits, model, -1.0, Counts.zero())


def unlimited(rates, **options):
    return seek(rates, np.zeros(SIZE, int), np.full(SIZE, UNLIMITED), **options)


@pytest.mark.parametrize("width", [SIZE, 7])
def test_each_task_stops_at_its_first_hit_or_its_limit(width):
    first, limits = np.random.default_rng(0).geometric(0.05, (2, SIZE)) - 1
    hits = seek(np.ones(SIZE), first, limits, width=width)
    found = first < limits
    np.testing.assert_array_equal(hits.found, found)
    np.testing.assert_array_equal(hits.trials, np.minimum(first + 1, limits))
    np.testing.assert_array_equal(
        np.array(hits.record)[:, found], [found.nonzero()[0], first[found]]
    )
    assert hits.counts.evaluations - hits.counts.surplus == found.sum()  # the rest were not allowed
    assert not hits.counts.cut_short


def test_waits_are_geometric_and_do_not_select_the_hit():
    rates = np.tile([0.5, 0.02, 0.001], SIZE // 3)
    hits = unlimited(rates)
    assert_unbiased((hits.trials * rates).reshape(-1, 3), 1)
    assert_unbiased((hits.trials > 1 / rates).reshape(-1, 3), (1 - rates[:3]) ** (1 / rates[:3]))
    assert_unbiased(-hits.scores.reshape(-1, 3), 0.5)


@pytest.mark.parametrize("rates", [1.0, 0.9, 0.3, 0.01, np.r_[1e-5, np.ones(SIZE - 1)]])
def test_lanes_stay_busy(rates):
    hits = unlimited(rates * np.ones(SIZE))
    assert hits.counts.evaluations < 2.1 * hits.trials.sum()


def test_the_allowance_holds_and_is_reported():
    hits = unlimited(np.full(SIZE, 1e-9), allowance=jnp.int32(10_000))
    assert 10_000 - SIZE < hits.counts.evaluations <= 10_000
    assert hits.counts.cut_short
