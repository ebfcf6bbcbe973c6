"""Likelihoods that are known only through a random, unbiased estimate.

A particle keeps the estimate that it was accepted with, so the sampler targets parameters and noise
together, and the parameters' margin is the exact posterior. No estimate is ever made again from its
key: a particle filter would amplify the least difference in rounding.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._backend import PyTree, Shards, check, keys_at, pytree
from .._core import Particles, Point
from . import _prior as priors
from ._bound import bind, random_call
from ._costs import Counts
from ._flat import FlatModel
from ._likelihood import Likelihood
from ._model import Explicit, Model, model_of
from ._randomness import check_noise_is_traced

_OWN_STREAM = np.uint32(2**31)  # far from the counters that a kernel takes from the same key


def from_estimator(
    prior: PyTree, estimate: Callable[..., Array], args: Sequence[object] = ()
) -> Model:
    """A model whose likelihood is estimated, for pseudo-marginal SMC.

    The posterior and the evidence are exact however noisy the estimate, but particles mix slowly
    once its logarithm has a standard deviation much above 1 near the posterior mode.

    Args:
        prior: As for `smcjax.Model`.
        estimate: `estimate(key, x, *args)` is the log of an unbiased estimate of the likelihood.
            For data tempering it has a term for each observation, and the sum of the first terms
            must be such an estimate for the first observations.
        args: The data.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> def estimate(key, x):
        ...     hidden = x + jax.random.normal(key, (10,))
        ...     return jax.nn.logsumexp(dist.Normal(hidden).log_prob(1.0), b=0.1)
        >>> model = smcjax.from_estimator(dist.Normal(), estimate)
    """
    model = model_of(Estimator(priors.bind_prior(prior), bind("estimate", estimate, args), None))
    check_noise_is_traced("estimate", cast(Estimator, model._joint).function)
    return model


@pytree
class Estimator(Explicit):
    """A `Joint`, once drawn. Under data tempering, a particle keeps a memory of its estimate."""

    drawn: Array | None  # the terms of one estimate; None where only their shape matters

    keeps_steps = False

    @property
    def side_by_side(self) -> int:
        """The most estimates for one `vmap`."""
        return sys.maxsize

    @property
    def likelihood(self) -> Likelihood | None:
        return None

    def terms(self, value: PyTree, log_prior: Array) -> Any:
        return self.estimate(jax.random.key(0), value)[0] if self.drawn is None else self.drawn

    def estimate(self, key: Array, value: PyTree) -> tuple[Any, PyTree]:
        """The log estimate or its terms, and the memory after all of them."""
        terms = self.function.apply(random_call, key, value)
        return terms, terms

    def open(self, key: Array, value: PyTree) -> PyTree:
        """The memory before the first observation."""
        return jnp.asarray(self.estimate(key, value)[1], float)

    def kept(self, memory: PyTree) -> PyTree:
        """What a particle keeps of an estimate for all the observations at once."""
        return None

    def met_nan(self, memory: PyTree) -> Array:
        """Whether the estimate counted a NaN as zero, and went on."""
        return jnp.array(False)

    def extend(
        self, key: Array, value: PyTree, memory: PyTree, begin: Array, end: Array
    ) -> tuple[Array, PyTree]:
        """The sum of the terms of observations [begin, end), and the memory after them."""
        index = jnp.arange(memory.size)
        return jnp.sum(memory, where=(begin <= index) & (index < end)), memory


@pytree
class EstimatedModel(FlatModel):
    joint: Estimator

    estimated = True

    @property
    def batch_size(self) -> int:
        return min(super().batch_size, self.joint.side_by_side)

    def next_batch(self, key: Array, particles: Particles, view: Any) -> tuple[Particles, Counts]:
        model = self.seen_by(view)
        raw = model._each(EstimatedModel._extended, key, particles.point, particles.memory)
        return self._screened(raw, particles.point, None)

    def _raw(self, points: Point, key: Array | None) -> Particles:
        if key is None:
            raise ValueError(
                "The likelihood is an estimate, which Gibbs updates and moves that change the "
                "weights cannot use. Take a Metropolis kernel, such as the random walk."
            )
        whole = self.view is None or self.view.window is None
        return self._each(EstimatedModel._whole if whole else EstimatedModel._partial, key, points)

    def _with_nans(self, raw: Particles) -> tuple[Particles, Array]:
        memory, met_nan = raw.memory
        return replace(raw, memory=memory), met_nan | jnp.isnan(raw.log_likelihood)

    def _noted(self, memory: PyTree) -> tuple[PyTree, Array]:
        return memory, self.joint.met_nan(memory)

    def _each(
        self, function: Callable[..., Particles], key: Array, points: Point, *others: PyTree
    ) -> Particles:
        keys = keys_at(jax.random.fold_in(key, _OWN_STREAM), jnp.arange(points.position.shape[-1]))
        return self.map(lambda model, own: function(model, *own), (keys, points, *others))

    def _extended(self, key: Array, point: Point, memory: PyTree) -> Particles:
        assert self.view is not None and self.view.window is not None
        batch, memory = self.joint.extend(key, self.latent(point)[0], memory, *self.view.window)
        return Particles(point.position, jnp.zeros(()), batch, memory=self._noted(memory))

    def _whole(self, key: Array, point: Point) -> Particles:
        terms, memory = self.joint.estimate(key, self.latent(point)[0])
        drawn = replace(self, joint=replace(self.joint, drawn=terms))
        note = self.joint.kept(memory), self.joint.met_nan(memory)
        return replace(drawn._evaluate_one(point), memory=note)

    def _partial(self, key: Array, point: Point) -> Particles:
        """The observations before the view's window count as prior, unless they hold a fault."""
        assert self.view is not None and self.view.window is not None
        begin, end = self.view.window
        value, log_prior = self.joint.with_log_prior(self.layout.unflatten(point))

        def extend(memory: PyTree, window: Array) -> tuple[PyTree, Array]:
            return self.joint.extend(key, value, memory, window[0], window[1])[::-1]

        windows = jnp.array([[0 * begin, begin], [begin, end]])
        memory, sums = jax.lax.scan(extend, self.joint.open(key, value), windows)
        past, batch = sums
        finite = jnp.isfinite(past + batch)
        densities = log_prior + jnp.where(finite, past, 0), jnp.where(finite, batch, past + batch)
        return Particles(point.position, *densities, memory=self._noted(memory))


def flattened(model: Model, chunk_size: int | None, mesh: Mesh | None) -> FlatModel:
    """The user's model as the parts see it."""
    makers = "smcjax.Model(...) or smcjax.from_numpyro(...) (a simulator goes to smcjax.abc.sample)"
    check.instance("model", model, Model, makers)
    kind: type[FlatModel] = EstimatedModel if isinstance(model._joint, Estimator) else FlatModel
    return kind.of(model._joint, chunk_size, Shards.of(mesh))
