"""Look for a symmetry that explains why the default's chains have fallen into many modes."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, compiled, leaf_names, on_numpy, precision
from .._core import Point, Population
from .._models import FlatModel, Folded, Site, Symmetry, can_repeat_calls, latent_shapes
from .._running import Glance
from .._sampler import Plan, State
from ..phases import Rounds

Axes = tuple[tuple[str, int], ...]

_CROWDED = 6  # components of a reference
_NUM_TRIALS = 64  # of a candidate, and so the most labels
_APART = 3.0  # the spread of a coordinate among chains, over that within them
_MOST_SITES, _MOST_SUBSETS = 2, 64  # whose axes are tried, and for each of these
_FEW_COPIES = 5  # of a mode, which components can cover
_TOLERANCE, _ROUNDINGS = 1e-3, 32


def folded(plan: Plan, symmetry: Symmetry) -> Plan:
    """The plan for one copy of each mode."""
    joint = Folded(plan.model.joint, plan.model.layout, symmetry)
    layout = plan.model.layout._replace(num_observations=None)
    return replace(plan, model=replace(plan.model, joint=joint, layout=layout))


class Symmetric(Exception):
    """It ends a run that would do better folded."""

    def __init__(self, symmetry: Symmetry, spent: Array) -> None:
        self.symmetry, self.spent = symmetry, spent


class Lookout:
    """It searches once, when the default's chains first fall into many groups."""

    def __init__(self, plan: Plan) -> None:
        self._model, self.num_evaluations = plan.model, 0
        self._is_due = bool(plan.wrapper(Rounds)) and plan.shards.mesh is None
        self._is_due &= can_repeat_calls(plan.model.joint)

    def look(self, state: State, glance: Glance) -> None:
        """Raise `Symmetric` if it finds a symmetry."""
        if not self._is_due or glance.num_components < _CROWDED:
            return
        search = _Search(self._model, jax.device_get(state.population))
        symmetry = search.symmetry()
        self._is_due, self.num_evaluations = False, search.num_evaluations
        if symmetry is not None:
            raise Symmetric(symmetry, state.spent)


class _Search:
    """It tries changes on the chains' last states, and counts the evaluations."""

    def __init__(self, model: FlatModel, population: Population) -> None:
        self._model, self.num_evaluations = model, 0
        states = np.asarray(population.by_chain(population.particles.position), float)
        states, heights = states[:, states.shape[1] // 2 :], population.particles.log_prior
        within = np.median(np.std(states, axis=1), axis=1)
        quartiles = np.quantile(states[:, -1], [0.25, 0.75], axis=1)
        self._ratios = (quartiles[1] - quartiles[0]) / np.maximum(within, 1e-300)
        heights = (heights + population.particles.log_likelihood)[-population.num_chains :]
        best = np.resize(np.argsort(-heights)[: heights.size // 2], _NUM_TRIALS)
        self._points = population.particles.take(best - heights.size).point
        self._at_points: tuple[PyTree, np.ndarray] | None = None

    def symmetry(self) -> Symmetry | None:
        """One that moves the coordinates in which the chains differ most."""
        for site, axis, line in self._lines() if self._model.has_inverse else ():
            own, others = (site.name, axis), self._axes_of_size(len(line))
            others = tuple(x for x in others if x != own)
            candidates = (Symmetry((own, *x), (), line) for x in _subsets(others))
            permuted = next((x.permuted for x in candidates if self._holds(x)), ())
            reals = {x.name for x in self._model.layout.real_coordinates}
            others = tuple(x for x in others if x[0] in reals and (x in permuted or not permuted))
            candidates = (Symmetry((), (own, *x), line) for x in _subsets(others))
            flipped = next((x.flipped for x in candidates if self._holds(x)), ())
            if (found := Symmetry(permuted, flipped, line)).log_order > np.log(_FEW_COPIES):
                return found
        return None

    def _lines(self) -> Iterator[tuple[Site, int, tuple[int, ...]]]:
        sites, shapes = self._model.layout.real_coordinates, self._shapes()
        order = [x for x in np.argsort(-self._ratios) if self._ratios[x] > _APART]
        tops = {sites[x]: x for x in reversed(order) if shapes.get(sites[x].name) == sites[x].shape}
        for site in sorted(tops, key=lambda x: -self._ratios[tops[x]])[:_MOST_SITES]:
            places = sites.index(site) + np.arange(site.size).reshape(site.shape)
            for axis in (x for x, size in enumerate(site.shape) if 1 < size <= _NUM_TRIALS):
                lines = np.moveaxis(places, axis, -1).reshape(-1, site.shape[axis])
                yield site, axis, tuple(lines[np.argmax(self._ratios[lines].min(axis=1))].tolist())

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the sampled sites, as the user sees them."""
        values = latent_shapes(self._model.joint)
        pairs = zip(leaf_names(values), jax.tree.leaves(values), strict=True)
        return {name: x.shape for name, x in pairs if name in self._model.layout.names}

    def _axes_of_size(self, size: int) -> Axes:
        shapes = self._shapes().items()
        return tuple((name, i) for name, shape in shapes for i, x in enumerate(shape) if x == size)

    def _holds(self, symmetry: Symmetry) -> bool:
        """Each trial flips one label, or swaps it with the next. Those make up all the changes."""
        if self._at_points is None:
            values = jax.device_get(_latent(self._model, self._points))
            self._at_points = values, self._read(values)[0]
        (values, before), count = self._at_points, len(symmetry.line)
        labels, chosen = np.arange(count), np.arange(_NUM_TRIALS)[:, None] % count
        following = (chosen + 1) % count
        orders = np.where(
            labels == chosen, following, np.where(labels == following, chosen, labels)
        )
        signs = np.where(labels == chosen, -1.0, 1.0)
        each = [jax.tree.map(lambda x, i=i: x[i], values) for i in range(_NUM_TRIALS)]
        each = [on_numpy(symmetry.changed, *x) for x in zip(each, orders, signs, strict=True)]
        after, position = self._read(jax.tree.map(lambda *x: np.stack(x), *each))
        line = np.take(self._points.position, symmetry.line, axis=0).T
        line = np.take_along_axis(line, orders, 1) if symmetry.permuted else line * signs
        follows = np.allclose(position[:, symmetry.line], line, _TOLERANCE, _TOLERANCE)
        allowed = _TOLERANCE + _ROUNDINGS * precision() * abs(before)
        return follows and bool(np.all(abs(after - before) < allowed))

    def _read(self, values: PyTree) -> tuple[np.ndarray, np.ndarray]:
        self.num_evaluations += _NUM_TRIALS
        return jax.device_get(_densities(self._model, values))


def _subsets(axes: Axes) -> Iterator[Axes]:
    """The largest first."""
    sizes = range(len(axes), -1, -1)
    every = itertools.chain.from_iterable(itertools.combinations(axes, size) for size in sizes)
    return itertools.islice(every, _MOST_SUBSETS)


@compiled()
def _latent(model: FlatModel, points: Point) -> PyTree:
    return model.map(lambda own, point: own.latent(point)[0], points, axis=0)


@compiled()
def _densities(model: FlatModel, values: PyTree) -> tuple[Array, Array]:
    """For each of the user's values, its log prior and log-likelihood, and its position."""

    def read(value: PyTree) -> tuple[Array, Array]:
        point = model.locate(value)
        log_prior, log_likelihood = model.joint.log_densities(model.layout.unflatten(point))
        return jnp.stack([log_prior - model.latent(point)[1], log_likelihood]), point.position

    return jax.lax.map(read, values)
