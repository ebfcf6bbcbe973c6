"""A problem, and the three ways in which users write one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

import smcjax
from benchmarks.gauntlet.laws import Data, Law

FORMS = "numpyro", "model", "model with SciPy's priors", "host"
Parameters = dict[str, Any]


class Truth(NamedTuple):
    """The exact answer."""

    log_evidence: float
    error: float  # of its quadrature
    draws: dict[str, np.ndarray]  # from the posterior, of all parameters or of some


@dataclass
class Problem:
    """Its functions take parameters with any leading axes, and `numpy` or `jax.numpy`."""

    description: str
    form: str
    priors: dict[str, Law | Callable[[Parameters], Law]]  # a function only in NumPyro's form
    likelihood: Callable[[Parameters, Any], Any]  # the law of the data, or else a log-likelihood
    data: Data | None
    truth: Truth

    def model(self) -> smcjax.Model:
        if self.form == "numpyro":
            return smcjax.from_numpyro(self._function, self.data and self.data.values)
        laws: dict[str, Any] = self.priors
        prior = {k: x.numpyro() if self.form == "model" else x.scipy() for k, x in laws.items()}
        if self.form == "host":
            return smcjax.Model(prior, smcjax.on_host(self._on_host, batched=True))
        # Users who close over their data have often made JAX's arrays of them.
        values = self.data and (self.data.values if self.form == "model" else self._narrow())
        return smcjax.Model(prior, lambda x: self._terms(x, values))

    def _narrow(self) -> jax.Array | np.ndarray:
        """As JAX's, if that loses nothing."""
        assert self.data is not None
        narrow = jnp.asarray(self.data.values)
        return narrow if np.array_equal(np.asarray(narrow), self.data.values) else self.data.values

    def _function(self, values: np.ndarray | None) -> None:
        drawn: Parameters = {}
        for name, prior in self.priors.items():
            own = prior if isinstance(prior, Law) else prior(drawn)
            drawn[name] = numpyro.sample(name, own.numpyro())
        if self.data is None:
            numpyro.factor("y", self.likelihood(drawn, jnp))
        else:
            numpyro.sample("y", self.data.numpyro(self.likelihood(drawn, jnp)), obs=values)

    def _terms(self, x: Parameters, values: Any) -> jax.Array:
        own = self.likelihood(x, jnp)
        return own if self.data is None else self.data.numpyro(own).log_prob(values)

    def _on_host(self, x: Parameters) -> np.ndarray:
        own = self.likelihood(x, np)
        return own if self.data is None else self.data.log_likelihood(own)


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))
