"""A state-space model with unknown parameters, whose likelihood a filter estimates."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._backend import (
    PyTree,
    as_threefry,
    check,
    finite,
    folded,
    on_cpu,
    pytree,
    repeated,
    static,
    threefry,
)
from .._models import Model as StaticModel
from .._models import Resumable, bind, latent_shapes, model_of, priors, traced
from ._feynman_kac import Filtering, Step
from ._filter import make_scan
from ._guided import Guided
from ._model import Model, named
from ._scan import Cloud, Scan
from ._series import at, check_series
from ._twisted import Twisted
from ._twisting import twist_for

_PARTICLES = 100
_PARTICLES_AT_ONCE, _PARTICLES_ALONE = 2**15, 64


def parameter_model(
    prior: PyTree,
    model_at: Callable[..., Model],
    observations: PyTree,
    num_particles: int | None = None,
    *,
    args: Sequence[object] = (),
    proposal: Callable[..., object] | None = None,
    look_ahead: Callable[..., Array] | None = None,
    resampling: str = "systematic",
    ess_fraction: float = 0.5,
) -> StaticModel:
    """A `smcjax.Model` of the parameters, for `smc2`, `pmmh`, `particle_gibbs` or `smcjax.sample`.

    Args:
        prior: Of the parameters, as for `smcjax.Model`.
        model_at: `model_at(parameters, *args)` returns the `smcjax.ssm.Model`.
        observations: As for `particle_filter`.
        num_particles: In each filter. By default an eager call of `pmmh` or `smc2` chooses, and
            anything else takes 100. For all but particle Gibbs, take enough that the
            log-likelihood has a standard deviation of about 1 throughout the posterior.
        args: Further arguments of `model_at`.
        proposal, look_ahead, resampling, ess_fraction: As for `Filter`.

    Example:
        >>> from numpyro.distributions import Normal, Uniform
        >>> from smcjax import ssm
        >>> def model_at(slope):
        ...     return ssm.Model(Normal, lambda x, t: Normal(slope * x), lambda x, t: Normal(x))
        >>> model = ssm.parameter_model(Uniform(-1.0, 1.0), model_at, [0.3, 1.2, 0.8])
    """
    guides = {"proposal": proposal, "look_ahead": look_ahead}
    check.function("model_at", model_at)
    named(**{name: guide for name, guide in guides.items() if guide is not None})
    function = bind("model_at", Partial(_filtering_at, model_at, guides), args)
    size = _PARTICLES if num_particles is None else num_particles
    scan = replace(make_scan(None, size, resampling, ess_fraction), keeps_families=False)
    series = check_series(observations)
    parts = priors.bind_prior(prior), function, None, series, scan
    return model_of(FilterLikelihood(*parts, open_to_choice=num_particles is None))


@pytree
class FilterChoice:
    """The filter that a sampler has chosen."""

    num_particles: int = static()
    twisted: bool = static()  # by the whole series
    guided: bool = static(default=False)  # by one observation at a time


@pytree
class FilterLikelihood(Resumable):
    """Its memory is the filter's cloud."""

    observations: PyTree
    scan: Scan  # which waits for a model
    open_to_choice: bool = static(compare=False)
    twisted: bool = static(default=False, compare=False)
    guided: bool = static(default=False, compare=False)

    def using(self, choice: FilterChoice | None) -> Self:
        """The same with that filter, if there is one."""
        if choice is None:
            return self
        scan = replace(self.scan, num_particles=choice.num_particles)
        return replace(self, scan=scan, twisted=choice.twisted, guided=choice.guided)

    def with_families(self) -> Self:
        """The same with filters that know their variance."""
        return replace(self, scan=replace(self.scan, keeps_families=True))

    @property
    def filters_at_once(self) -> int:
        """How many to run side by side."""
        return min(self.side_by_side, max(1, _PARTICLES_AT_ONCE // self.scan.num_particles))

    @property
    def side_by_side(self) -> int:
        """Under `vmap` a filter resamples at every time, which takes most of a CPU's work."""
        is_wide = on_cpu() and self.scan.num_particles >= _PARTICLES_ALONE
        return 1 if is_wide else super().side_by_side

    def process_at(self, value: PyTree) -> Filtering:
        """The model for these parameters."""
        return self.function(value, at(self.observations, 0))

    def scan_at(self, value: PyTree) -> Scan:
        """The filter for them."""
        process = self.process_at(value)
        if self.twisted:
            process = Twisted.by(process, twist_for(process, self.steps))
        return replace(self.scan, process=Guided(**vars(process)) if self.guided else process)

    @property
    def settings(self) -> FilterChoice:
        return FilterChoice(self.scan.num_particles, self.twisted, self.guided)

    @property
    def steps(self) -> Step:
        return Step.through(self.observations)

    def estimate(self, key: Array, value: PyTree) -> tuple[Array, Cloud]:
        def term(cloud: Cloud, ancestors: Array) -> Array:
            return cloud.unless_failed(cloud.log_increment)

        return self.scan_at(value).run(as_threefry(key), self.steps, term)[::-1]

    def cloud_after(self, key: Array, value: PyTree, count: Array | None) -> Cloud:
        """That of a new filter, after so many observations one by one, or after all at once."""
        if count is None:
            return self.estimate(key, value)[1]
        scan, key = self.scan_at(value), as_threefry(key)
        return self._advanced(scan, key, scan.start(key, at(self.steps, 0)), 1, count)

    def packed(self, memory: Cloud) -> Cloud:
        return memory._replace(particles=jax.tree.leaves(memory.particles))

    def unpacked(self, memory: Cloud) -> Cloud:
        return memory._replace(particles=self.states_from(memory.particles))

    def states_from(self, arrays: list[Array]) -> PyTree:
        """States from their arrays, which have one axis before a state's own and one after."""
        cloud = jax.eval_shape(self.open, jax.random.key(0), latent_shapes(self))
        own, structure = jax.tree.flatten(cloud.particles)
        if [x.shape[1:] for x in own] != [x.shape[1:-1] for x in arrays]:
            raise ValueError("The states of start have other shapes; pass the same model.")
        return jax.tree.unflatten(structure, arrays)

    def digest(self, count: Array) -> Array:
        rows = jnp.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(self.observations)])
        rows = jnp.where(jnp.isnan(rows), jnp.inf, rows).astype(jnp.float32)
        places = jnp.arange(rows.size, dtype=jnp.uint32).reshape(rows.shape)
        hashes = threefry(jnp.stack([rows.view(jnp.uint32), places]), places)
        return jnp.sum(hashes, where=self.steps.time[:, None] < count, dtype=jnp.uint32)

    def witness(self, value: PyTree, memory: Cloud, count: Array) -> Array:
        """One step from one particle to each time, so that no rounding can grow."""
        process, key, steps = self.process_at(value), jax.random.key(0), self.steps

        def log_weight(previous: PyTree, step: Step) -> Array:
            return process.move(folded(key, step.time), previous, step, None)[1]

        later = jax.vmap(log_weight, (None, 0))(at(memory.particles, 0), at(steps, slice(1, None)))
        terms = jnp.arcsinh(finite(jnp.append(log_weight(None, at(steps, 0)), later)))
        return jnp.where(steps.time < count, terms, 0)

    def met_nan(self, memory: Cloud) -> Array:
        return memory.num_nans != 0

    def open(self, key: Array, value: PyTree) -> Cloud:
        return self.scan_at(value).start(as_threefry(key), at(self.steps, 0))

    def extend(
        self, key: Array, value: PyTree, memory: Cloud, begin: Array, end: Array
    ) -> tuple[Array, Cloud]:
        scan, key, zero = self.scan_at(value), as_threefry(key), jnp.zeros(())
        # The memory opens with the first observation already weighed.
        first = jnp.where(begin == 0, memory.log_increment, zero)
        cloud = memory._replace(log_sum=first, rounding=zero)
        cloud = self._advanced(scan, key, cloud, jnp.maximum(begin, 1), end)
        return jnp.where(begin < end, cloud.log_likelihood, 0), cloud

    def _advanced(
        self, scan: Scan, key: Array, cloud: Cloud, begin: Array | int, end: Array | int
    ) -> Cloud:
        def advance(time: Array, cloud: Cloud) -> Cloud:
            return scan.advance(key, cloud, Step(time, at(self.observations, time)))[0]

        return jax.lax.fori_loop(jnp.int32(begin), jnp.int32(end), advance, cloud)


def _filtering_at(
    model_at: Callable, guides: dict[str, object], value: PyTree, observation: PyTree, *args: object
) -> Filtering:
    """Its functions are traced here, since they may close over the parameters."""
    model = model_at(value, *args)
    check.instance("The result of model_at", model, Model, "smcjax.ssm.Model(...)")
    return traced((Filtering.of(model, **guides), observation), _make_calls)[0]


def _make_calls(parts: tuple[Filtering, PyTree]) -> None:
    process, key, step = parts[0], jax.random.key(0), Step(jnp.int32(0), parts[1])
    state, _ = process.move(key, None, step, None)
    process.move(key, state, step, None)
    process.log_look_ahead(repeated(1, state), step)
    with contextlib.suppress(TypeError):  # for a forecast, unless the observation cannot be drawn
        process.model._sensor(state, step.time)


def likelihood_of(model: object) -> FilterLikelihood:
    """Refuse anything but a model from `parameter_model`."""
    joint = getattr(model, "_joint", model)
    if not isinstance(joint, FilterLikelihood):
        raise TypeError(
            "model must be made by smcjax.ssm.parameter_model(prior, model_at, observations), "
            f"but is a {type(model).__name__} from elsewhere."
        )
    return joint
