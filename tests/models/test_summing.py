"""Integer sites that are summed out, against sums over all their values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import smcjax
from smcjax._models import FlatModel, reduced
from smcjax._models._joint import traits_of
from smcjax._models._ties import learnt_traits

Y = np.array([[0.3, -1.2], [2.0, 0.4], [1.1, 1.7]])
MOVES = jnp.array([[0.8, 0.2], [0.4, 0.6]])
slow = pytest.mark.slow


def two_sites_without_a_plate(y):
    x = sample("x", dist.Normal())
    a = sample("a", dist.Bernoulli(0.3).expand([2]))
    b = sample("b", dist.DiscreteUniform(1, 3).expand([2]))
    sample("y", dist.Normal((x * a + b)[:, None]), obs=y.T)


def nested_plates(y):
    x = sample("x", dist.Normal())
    with plate("columns", 2, dim=-1):
        a = sample("a", dist.Bernoulli(logits=x))
        with plate("rows", 2, dim=-2):
            sample("y", dist.Normal(x * a * sample("b", dist.Bernoulli(0.3 + a / 2))), obs=y[:2])


def chains_with_first_states(y):
    x = sample("x", dist.Normal())

    def step(before, row):
        with plate("series", 2):
            state = sample("b", dist.Categorical(MOVES[before]))
            sample("y", dist.Normal(x * state + before), obs=row)
        return state, None

    scan(step, sample("a", dist.Bernoulli(0.3).expand([2])), y)


def flat_prior_and_impossible_states(y):
    x = sample("x", dist.Normal())
    with plate("rows", 3):
        a = sample("a", dist.Bernoulli(0.3).mask(False))
        sample("y", dist.Poisson(a * jnp.exp(x)), obs=np.array([0, 2, 0]))


def many_real_children(y):
    with plate("rows", 130):
        sample(
            "y", dist.Normal(sample("x", dist.Normal(sample("a", dist.Bernoulli(0.3))))), obs=1.0
        )


def sum_of_entries(y):
    x = sample("x", dist.Normal())
    with plate("rows", 3):
        sample("y", dist.Normal(x * sample("a", dist.Bernoulli(0.3)).sum()), obs=y[:, 0])


def long_memory(y):
    x = sample("x", dist.Normal())

    def step(total, row):
        total += sample("a", dist.Bernoulli(0.5))
        sample("y", dist.Normal(x * total), obs=row[0])
        return total, None

    scan(step, 0, np.tile(y, (2, 1)))


def any_of_them(y):
    x, a = sample("x", dist.Normal()), sample("a", dist.Bernoulli(0.5).expand([30]))
    sample("y", dist.Normal(jnp.full(30, x * a.max())), obs=np.ones(30))


def rare_coupling(y):
    x, on = sample("x", dist.Normal()), sample("on", dist.Bernoulli(0.001))
    a = sample("a", dist.Bernoulli(0.5).expand([30]))
    sample("y", dist.Normal(x * a.at[0].add(on * a[1] * a[2])), obs=np.ones(30))


def closed_chain(y):
    x = sample("x", dist.Normal())
    a = scan(lambda z, _: (sample("a", dist.Categorical(MOVES[z])),) * 2, 0, None, length=4)[1]
    sample("y", dist.Normal(x * a + jnp.roll(a, 1)), obs=np.ones(4))


def state_without_a_density(y):
    x, a = sample("x", dist.Normal()), sample("a", dist.Bernoulli(0.5).expand([3]))
    numpyro.factor("y", x * jnp.log(a - 0.5))


def switches(y):
    with plate("rows", 3):
        sample(
            "y",
            dist.Normal(sample("a", dist.Bernoulli(0.3)) * sample("x", dist.Normal())),
            obs=y[:, 0],
        )


def flat_model(function):
    return FlatModel.of(smcjax.from_numpyro(function, Y)._joint)


def every_value(whole):
    """Each integer site with a first axis of all configurations."""
    sites = whole.layout.discrete_sites
    bounds = [x.bounds for x in traits_of(whole.joint) if x.bounds]
    ranges = [
        range(int(a), int(b) + 1)
        for x, (a, b) in zip(sites, bounds, strict=True)
        for _ in range(x.size)
    ]
    columns = np.split(
        np.array(list(itertools.product(*ranges))), np.cumsum([x.size for x in sites]), 1
    )
    return {x.name: own.reshape(-1, *x.shape) for x, own in zip(sites, columns, strict=False)}


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(two_sites_without_a_plate, marks=slow),
        pytest.param(nested_plates, marks=slow),
        chains_with_first_states,
        pytest.param(flat_prior_and_impossible_states, marks=slow),
    ],
)
def test_the_sum_its_gradient_and_the_draws_are_exact(function):
    whole = flat_model(function)
    own, values = reduced(whole), every_value(whole)
    assert not own.layout.discrete_sites

    @jax.jit
    def terms(x):
        return jax.vmap(lambda z: sum(whole.joint.log_densities(z | {"x": x})))(values)

    def summed(x):
        return sum(own.joint.log_densities({"x": x}))

    total, slope = jax.jit(jax.value_and_grad(summed))(0.7)
    exact = [special.logsumexp(np.float64(terms(x))) for x in (0.69, 0.7, 0.71)]
    assert total == pytest.approx(exact[1], abs=1e-4)
    assert slope == pytest.approx((exact[2] - exact[0]) / 0.02, abs=2e-3)

    drawn = jax.jit(jax.vmap(own.joint.constrain))({"x": np.linspace(0.6995, 0.7005, 4000)})
    same = [(drawn[k][:, None] == x).reshape(4000, len(x), -1).all(2) for k, x in values.items()]
    counts, expected = np.all(same, axis=0).sum(axis=0), 4000 * special.softmax(terms(0.7))
    common = expected > 5
    assert not counts[expected == 0].any()
    squares = np.sum((counts - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(squares, common.sum()) > 1e-3


@slow
def test_the_prior_is_summed_too_if_reals_depend_on_the_integers():
    log_prior, log_likelihood = reduced(flat_model(many_real_children)).joint.log_densities(
        {"x": jnp.ones(130)}
    )
    assert log_prior == pytest.approx(130 * np.log(stats.norm.pdf([1, 0]) @ [0.7, 0.3]), abs=1e-3)
    assert log_likelihood == pytest.approx(130 * stats.norm.logpdf(0), abs=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        any_of_them,
        switches,
        *(
            pytest.param(x, marks=slow)
            for x in (
                sum_of_entries,
                long_memory,
                rare_coupling,
                closed_chain,
                state_without_a_density,
            )
        ),
    ],
)
def test_a_site_that_only_seems_independent_or_that_switches_reals_is_kept(function):
    assert "a" in reduced(flat_model(function)).layout.names


@pytest.mark.parametrize(
    ("prior", "entries"),
    [
        (dist.Multinomial(1, np.full(3, 1 / 3)), (0, 0, 1)),
        pytest.param(dist.Multinomial(2, np.full(5000, 1 / 5000)), None, marks=slow),
    ],
)
def test_other_entries_that_are_merely_rare_make_no_permutation(prior, entries):
    assert learnt_traits(smcjax.Model(prior, jnp.sum)._joint)[0].entries == entries


def test_a_false_independence_in_traced_data_gives_no_likelihood():
    def log_likelihood(y):
        own = reduced(FlatModel.of(smcjax.from_numpyro(any_of_them_scaled, y)._joint))
        return own.joint.log_densities({"x": 0.5})[1]

    def any_of_them_scaled(y):
        with numpyro.handlers.scale(scale=y):
            any_of_them(y)

    assert np.isnan(jax.jit(log_likelihood)(2.0))
