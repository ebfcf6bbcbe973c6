"""Distributions with code of the user's, however they hold their parameters."""

import dataclasses
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from smcjax import ssm
from smcjax.ssm import _laws
from tests.support import KEY, nothing_new

Y = np.array([[0.5], [np.nan], [2.0]])


class Methods:
    def sample(self, key, sample_shape=()):
        return dist.Normal(self.loc).sample(key, sample_shape)

    def log_prob(self, value):
        return dist.Normal(self.loc).log_prob(value)


@dataclasses.dataclass(frozen=True)
class Frozen(Methods):
    loc: object


class Named(NamedTuple):
    loc: object
    sample = Methods.sample
    log_prob = Methods.log_prob


class Subclass(Methods, dist.Distribution):
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        dist.Distribution.__init__(self, jnp.shape(loc))


def closures(loc):
    law = dist.Normal(loc)
    return types.SimpleNamespace(loc=loc, sample=law.sample, log_prob=law.log_prob)


def proposal(law, y, t, slope):
    law = getattr(law, "base_dist", law)
    return dist.Normal((law.loc + y) / 2 + 0 * law.log_prob(y))


def filtered(kind, slope):
    model = ssm.Model(
        lambda a: kind(jnp.zeros(1)), lambda x, t, a: kind(a * x), lambda x, t, a: kind(x), (slope,)
    )
    return ssm.particle_filter(KEY, model, Y, 100, proposal=proposal).log_likelihood


@pytest.mark.parametrize(
    "kind",
    [
        closures,
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in (Frozen, Named, Subclass, lambda x: Subclass(x).to_event(1))
        ),
    ],
)
def test_it_filters_as_numpyros_does_and_new_parameters_compile_nothing(kind):
    filtered(kind, 0.5)
    with nothing_new():
        own = filtered(kind, 0.9)
    assert own == pytest.approx(float(filtered(dist.Normal, 0.9)), abs=1e-4)


def test_normals_stay_what_replicas_can_read():
    normal = dist.Normal(np.ones(2))
    for law in normal.to_event(1), normal.expand((3, 2)), dist.MultivariateNormal(0, np.eye(2)):
        assert _laws.gaussian_form(_laws.checked("transition", law)) is not None


@pytest.mark.parametrize(
    ("law", "data"),
    [
        (lambda x: dist.Multinomial(np.array(3), logits=x * np.arange(2)), np.array([[1, 2]])),
        (lambda x: dist.Levy(x - 10, 1.0), np.array([1.0])),
    ],
)
def test_numpyros_own_that_are_not_whole_as_pytrees(law, data):
    model = ssm.Model(lambda: dist.Delta(0.5), lambda x, t: dist.Delta(x), lambda x, t: law(x))
    found = ssm.particle_filter(KEY, model, data, 2).log_likelihood
    assert found == pytest.approx(float(law(0.5).log_prob(data[0])), rel=1e-5)
    assert jax.eval_shape(lambda: ssm.simulate(KEY, model, 1))[1].shape == data.shape
