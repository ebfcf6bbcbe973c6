"""A start fitted to the curvature at the posterior's modes (Dai et al. S7)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import cholesky, chunked_map, inverse_factor, product, pytree, random_uniforms
from .._core import Point
from .._models import FlatModel
from ..densities import Components, Radial
from ._start import Start

_NUM_SEARCHES = 4
_DRAWS_PER_SEARCH = 16  # each search begins at the best of these
_MAX_LBFGS_STEPS = 1000
_MAX_NEWTON_STEPS = 30
_MAX_NEWTON_LENGTH = 3.0  # in standard deviations
_TOLERANCE = 0.2  # how far from the mode a search may end, in standard deviations
_MIN_RISE = 0.01  # in depth, a standard deviation on; it is 0.3 or more for a Gaussian
_MIN_DEGREES_OF_FREEDOM = 8


@pytree
class Laplace(Start):
    """The request for a Laplace start."""

    def prepare(self, key: Array, model: FlatModel) -> tuple["LaplaceDensity", Array, Array]:
        """Search from several points, and mix the modes found by their Laplace evidence."""
        model = model.without_gradient()
        draws, counts = model.evaluate(model.draw(key, _NUM_SEARCHES * _DRAWS_PER_SEARCH))
        heights = (draws.log_prior + draws.log_likelihood).reshape(_NUM_SEARCHES, -1)
        best = jnp.argmax(heights, axis=1) + _DRAWS_PER_SEARCH * jnp.arange(_NUM_SEARCHES)

        def depth(position: Array) -> Array:
            return -sum(model.log_densities(Point(position)), start=jnp.zeros(()))

        def search(position: Array) -> _Mode:
            return _polish(depth, *_descend(depth, position), model.chunk_size)

        modes = jax.lax.map(search, draws.position.T[best])
        log_masses = -modes.depth - jnp.log(jnp.diagonal(modes.root, axis1=1, axis2=2)).sum(axis=1)
        found = (modes.distance < _TOLERANCE) & jnp.isfinite(log_masses)
        roots = jnp.where(found[:, None, None], modes.root, jnp.eye(model.dimension))
        # With Gaussian tails the weights would have infinite variance for most posteriors.
        radial = Radial(model.dimension, max(_MIN_DEGREES_OF_FREEDOM, model.dimension))
        log_weights = jax.nn.log_softmax(jnp.where(found, log_masses, -jnp.inf))
        locations = jnp.where(found[:, None], modes.position, 0)
        mixture = Components(log_weights, locations, inverse_factor(roots).mT, roots.mT, radial)
        return LaplaceDensity(mixture), found.any(), counts.evaluations + modes.evaluations.sum()


@pytree
class LaplaceDensity:
    """Student t's at the modes, each with the inverse Hessian as its scale matrix."""

    mixture: Components

    def draw(self, key: Array, model: FlatModel) -> Point:
        return Point(self.mixture.draw(random_uniforms(key, (self.mixture.noise_size, 1)))[:, 0])

    def log_prob(self, point: Point, model: FlatModel) -> Array:
        return self.mixture.log_prob(point.position[:, None])[0]


class _Mode(NamedTuple):
    position: Array
    depth: Array
    root: Array  # the Cholesky factor of the Hessian; NaN if that is not definite
    distance: Array  # to the mode, by Newton's estimate
    evaluations: Array


def _descend(depth: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
    """Run L-BFGS until it gains nothing. Returns the best point and the evaluations made."""
    import optax  # slow to import, and needed only here

    def finite_depth(position: Array) -> Array:
        value = depth(position)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(finite_depth)

    def advance(carry: Any) -> Any:
        position, state, _, steps, evaluations = carry
        value, grad = value_and_grad(position, state=state)
        update, state = solver.update(
            grad, state, position, value=value, grad=grad, value_fn=finite_depth
        )
        gained = optax.tree.get(state, "value") < value
        evaluations += optax.tree.get(state, "num_linesearch_steps").astype(jnp.int32)
        return jnp.where(gained, position + update, position), state, gained, steps + 1, evaluations

    start = position, solver.init(position), True, 0, jnp.int32(1)
    position, *_, evaluations = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MAX_LBFGS_STEPS), advance, start
    )
    return position, evaluations


def _polish(
    depth: Callable[[Array], Array], position: Array, evaluations: Array, chunk_size: int
) -> _Mode:
    """Finish by Newton's method, which goes on where rounding in the depth stops a line search."""

    def advance(carry: tuple[_Mode, Array]) -> tuple[_Mode, Array]:
        mode, position = carry[0], carry[0].position + carry[1]
        slope, pull_back, value = jax.vjp(
            lambda x: jax.value_and_grad(depth)(x)[::-1], position, has_aux=True
        )
        hessian = chunked_map(lambda row: pull_back(row)[0], jnp.eye(position.size), chunk_size)
        root = cholesky(hessian)
        inverse = inverse_factor(root)
        white = product(inverse, slope)
        distance = jnp.linalg.norm(white)
        step = product(inverse.T, white) * jnp.minimum(1, _MAX_NEWTON_LENGTH / distance)
        return _Mode(position, value, root, distance, mode.evaluations + 1), -step

    def searching(carry: tuple[_Mode, Array]) -> Array:
        mode = carry[0]
        return (mode.distance >= _TOLERANCE) & (mode.evaluations < evaluations + _MAX_NEWTON_STEPS)

    far = jnp.full((), jnp.inf, position.dtype)
    start = _Mode(position, far, jnp.eye(position.size), far, evaluations)
    mode, step = jax.lax.while_loop(searching, advance, (start, jnp.zeros_like(position)))
    # A depth that falls for ever, as with separable classes, also has a short Newton step.
    rise = depth(mode.position + step / mode.distance) - mode.depth
    distance = jnp.where(rise < _MIN_RISE, jnp.inf, mode.distance)
    return mode._replace(distance=distance, evaluations=mode.evaluations + 1)
