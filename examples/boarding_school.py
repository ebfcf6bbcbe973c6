"""Fit an SIR model to the 1978 influenza outbreak in an English boarding school.

The model follows Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo
samplers", section S4.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import smcjax

PUPILS = 763
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]  # days 1 to 14
STEPS_PER_DAY = 4


def infected_by_day(beta: jax.Array, gamma: jax.Array, num_days: int) -> jax.Array:
    """Solve the SIR equations by Runge-Kutta, from one infected pupil on day 0."""
    step = 1 / STEPS_PER_DAY

    def slope(state: jax.Array) -> jax.Array:
        susceptible, infected = state
        infections = beta * susceptible * infected / PUPILS
        return jnp.stack([-infections, infections - gamma * infected])

    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        k4 = slope(state + step * k3)
        # At absurd rates the solver overshoots; clipping keeps the counts meaningful.
        state = jnp.clip(state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4), 1e-9, PUPILS)
        return state, state[1]

    start = jnp.array([PUPILS - 1.0, 1.0])
    _, infected = jax.lax.scan(advance, start, length=num_days * STEPS_PER_DAY)
    return infected[STEPS_PER_DAY - 1 :: STEPS_PER_DAY]


def sir(in_bed: jax.Array) -> None:
    """Pupils in bed are a noisy count of the infected."""
    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
    phi = numpyro.sample("phi", dist.Exponential(5.0))
    numpyro.deterministic("R0", beta / gamma)
    infected = infected_by_day(beta, gamma, len(in_bed))
    numpyro.sample("in_bed", dist.NegativeBinomial2(infected, 1 / phi), obs=in_bed)


if __name__ == "__main__":
    model = smcjax.from_numpyro(sir, IN_BED)
    result = smcjax.sample(jax.random.key(0), model)
    print(result.summary())
