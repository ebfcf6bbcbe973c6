"""A model as kernels see it: a function of many flat points at once."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import ClassVar, Protocol, Self

import jax
import numpy as np
from jax import Array

from .._backend import (
    UNSHARDED,
    PyTree,
    Shards,
    check,
    chunk_size_for,
    in_chunks,
    in_slices,
    merged_map,
    on_mesh,
    on_the_cpu,
    over_columns,
    precision,
    pytree,
    split,
    static,
    xp,
)
from .._core import Particles, Point
from ._costs import Counts
from ._joint import Joint, Layout, evaluation_bytes, has_inverse, layout_of, widest_batch
from ._watch import own_ticket, watch_of

# A proposal this far below its origin in log prior is a wild jump or a diverged trajectory,
# where overflow is expected and says nothing about the model.
_PLAUSIBLE_DROP = 50.0
_PLAUSIBLE_DROP_FROM_START = 15.0  # a start may have far heavier tails than the posterior
_RELEVANT_DROP = 10.0  # in log posterior, within which a start must not exclude a point
_PROBED_SUMS = 256
_SLICE_SIZE, _NARROW_SLICE = 128, 32


class StartDensity(Protocol):
    """A normalised density of points, from which a run begins in place of the prior."""

    def draw(self, key: Array, model: "FlatModel") -> Point:
        """One point."""

    def log_prob(self, point: Point, model: "FlatModel") -> Array:
        """The log density of one point."""


class View(Protocol):
    """How a path's target reads the model."""

    @property
    def window(self) -> tuple[Array, Array] | None:
        """The observations [begin, end) that it takes as the likelihood, if it splits them."""

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        """What a particle is to carry as its log prior and its log-likelihood."""


@pytree
class FlatModel:
    """The only place where samplers call model code, at most `chunk_size` points at a time.

    With a start q, the model is presented as the prior q and the likelihood prior x likelihood / q,
    which has the same posterior and evidence. Tempering it gives the geometric path from q.
    """

    joint: Joint
    layout: Layout = static()
    chunk_size: int = static()
    with_gradient: bool = static()
    start: StartDensity | None = None
    view: View | None = None
    many_runs: bool = static(default=False)  # whether to expect a `vmap` over runs that share it
    shards: Shards = static(default=UNSHARDED)
    slice_size: int = static(default=_SLICE_SIZE)  # of the batches of a run on NumPy
    num_threads: int = static(default=1)  # among which its evaluation is worth dividing
    seconds: float = static(default=0.0)  # about what a gradient takes, if that has been estimated
    overflows: bool = static(default=False)  # whether a likelihood of +inf is taken for zero

    estimated: ClassVar[bool] = False  # whether the likelihood is random

    @classmethod
    def of(cls, joint: Joint, chunk_size: int | None = None, shards: Shards = UNSHARDED) -> Self:
        """The model without gradients, by default in chunks that fit the device."""
        if chunk_size is None:
            with on_mesh(shards.mesh), on_the_cpu(joint.on_host):
                chunk_size = chunk_size_for(evaluation_bytes(joint))
        size = check.count("chunk_size", chunk_size)
        return cls(joint, layout_of(joint), size, with_gradient=False, shards=shards)

    @property
    def dimension(self) -> int:
        """The length of a position."""
        return self.layout.dimension

    @property
    def batch_size(self) -> int:
        """The most points for one `vmap`."""
        return min(self.chunk_size, widest_batch(self.joint))

    @property
    def as_given(self) -> Joint:
        """The joint without anything that the library has computed for it."""
        return self.joint

    @property
    def has_inverse(self) -> bool:
        """Whether `locate` works, which it does not for a `prior_transform`."""
        return has_inverse(self.joint)

    def seen_by(self, view: View) -> Self:
        """The model as a target reads it."""
        return replace(self, view=view)

    def without_gradient(self) -> Self:
        """The model for work that needs only values."""
        return replace(self, with_gradient=False) if self.with_gradient else self

    def on_one_device(self) -> Self:
        """The model for work within `Shards.each`."""
        return replace(self, shards=UNSHARDED)

    @property
    def stays_on_host(self) -> bool:
        """Whether an eager run is made on the CPU, since a device would only wait for its calls."""
        return self.joint.on_host and self.shards.mesh is None

    def watched(self) -> Self:
        """The model whose calls of the host reach the `Watch` of this thread."""
        if not self.joint.on_host:
            return self
        return replace(self, joint=replace(self.joint, watcher=np.int32(own_ticket())))  # type: ignore[type-var]

    def after(self, cost: Counts) -> Self:
        """The model for the rest of a stage that has already had this cost."""
        return self

    def map(
        self, function: Callable[..., PyTree], inputs: PyTree, *shared: PyTree, axis: int = -1
    ) -> PyTree:
        """`function(model, *shared, item)` for each particle, stacked along this axis."""
        mapped = self.in_slices(
            FlatModel._mapped, inputs, *shared, axis=axis, each=function, out_axis=axis
        )
        return mapped[0]

    def in_slices(
        self,
        batched: Callable[..., tuple[PyTree, PyTree]],
        inputs: PyTree,
        *shared: PyTree,
        width: int | None = None,
        axis: int = -1,
        evaluations: Array | int = 0,
        **static: Hashable,
    ) -> tuple[PyTree, PyTree]:
        """`in_slices` of `batched(model, *shared, columns)`. The host gets a batch whole.

        A run's watch is told of so many `evaluations` for each column.
        """

        def before(columns: int) -> None:
            if not self.joint.on_host and watch and evaluations:
                watch.before_calls(columns * int(evaluations))

        watch = watch_of(own_ticket())
        width = min(width or self.slice_size, self.chunk_size)
        width = jax.tree.leaves(inputs)[0].shape[-1] if self.joint.on_host else width
        return in_slices(
            batched,
            inputs,
            self,
            *shared,
            width=width,
            at_once=self.chunk_size,
            axis=axis,
            before=before,
            **static,
        )

    def _mapped(
        self, *given: PyTree, each: Callable[..., PyTree], out_axis: int
    ) -> tuple[PyTree, None]:
        shared, axes = (self.on_one_device(), *given[:-1]), (-1, out_axis)
        mapped = self.shards.chunked_map(
            each, given[-1], *shared, chunk_size=self.batch_size, axes=axes
        )
        return mapped, None

    def draw(self, key: Array, count: int) -> Point:
        """Points drawn from the start, or else from the prior."""
        return self.map(FlatModel._draw_one, split(key, count))

    def populate(self, key: Array, count: int) -> tuple[Particles, Counts]:
        """The first particles of a run."""
        return self.evaluate(self.draw(key, count), key=key)

    def constrain(self, points: Point) -> PyTree:
        """The user's view of points, with particles on the first axis."""
        return self.map(FlatModel._constrain_one, points, axis=0)

    def latent(self, point: Point) -> tuple[PyTree, Array]:
        """One point as the user's functions take it, and the log Jacobian."""
        return self.joint.latent(self.layout.unflatten(point))

    def locate(self, value: PyTree) -> Point:
        """The inverse of `latent`."""
        return self.layout.flatten(self.joint.unconstrain(value))

    def evaluate(
        self, points: Point | Array, origin: Particles | None = None, key: Array | None = None
    ) -> tuple[Particles, Counts]:
        """Evaluate the model at points, which were proposed from `origin` or are prior draws.

        Bare positions keep the integers of their origin. A density that is not finite comes back
        as zero, so that kernels reject the point. A caller that suits an estimated likelihood
        passes its `key`, which it may go on using.
        """
        if not isinstance(points, Point):
            points = Point(points, origin.discrete if origin else None)
        return self._screened(self._raw(points, key), points, origin)

    def evaluate_marking_nans(
        self, position: Array, origin: Particles
    ) -> tuple[Particles, Counts, Array]:
        """`evaluate`, and which of the points that the prior allows had a NaN likelihood."""
        points = Point(position, origin.discrete)
        raw = self._raw(points, None)
        nans = xp.isfinite(raw.log_prior) & xp.isnan(raw.log_likelihood)
        return *self._screened(raw, points, origin), nans

    def heights(self, points: Point) -> Array:
        """The log of prior x likelihood, which may be NaN or +inf."""
        raw = self.on_one_device().without_gradient()._raw(points, None)
        return xp.where(raw.log_prior > -xp.inf, raw.log_prior + raw.log_likelihood, -xp.inf)

    def nudged_heights(self, points: Point) -> Array:
        """Three rows: at the points, and a few roundings away from them on either side."""
        position, size = points.position, points.position.shape[1]
        spread = xp.mean(abs(position - position[:, :1]), axis=1, keepdims=True)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), position.shape)
        step = precision() * signs * (2 * abs(position) + 8 * xp.minimum(1000 * spread, 1))
        moved = xp.hstack([position, position + step, position - step])
        integers = jax.tree.map(lambda x: xp.tile(x, 3), points.discrete)
        return self.heights(Point(moved, integers)).reshape(3, size)

    def probe(self, points: Point) -> Array:
        """Numbers by which to tell this model from another."""
        particles, _ = self.evaluate(points, key=jax.random.key(0))
        # Rounding alone can change an estimate beyond recognition.
        return particles.log_prior + (0 if self.estimated else particles.log_likelihood)

    def probe_parts(self, points: Point) -> Array:
        """The log prior, and sums of runs of the likelihood's terms, which a total could drown."""

        def parts(model: FlatModel, point: Point) -> Array:
            log_prior, terms = model.joint.log_terms(model.layout.unflatten(point))
            terms = xp.zeros(0) if model.estimated else terms.ravel()
            if terms.size > _PROBED_SUMS:
                terms = xp.pad(terms, (0, -terms.size % _PROBED_SUMS))
                terms = terms.reshape(_PROBED_SUMS, -1).sum(axis=1)
            return xp.append(log_prior, terms)

        return self.map(parts, points)

    def next_batch(self, key: Array, particles: Particles, view: View) -> tuple[Particles, Counts]:
        """The likelihood of the observations that follow those which the particles have seen."""
        return self.seen_by(view).evaluate(particles.point)

    def _raw(self, points: Point, key: Array | None) -> Particles:
        if self.many_runs and self.shards.count == 1:
            return merged_map(FlatModel._evaluate_one, self, points, self.batch_size)
        # Values alone cost less, and come in larger batches unless the model is costly.
        doubled = not self.with_gradient and self.slice_size > _NARROW_SLICE
        width = self.slice_size * (1 + doubled) // self.num_threads
        return self.in_slices(FlatModel._evaluate_shards, points, width=width, evaluations=1)[0]

    def _evaluate_shards(self, points: Point) -> tuple[Particles, None]:
        return self.shards.map(FlatModel._evaluate_all, points, self.on_one_device()), None

    def _evaluate_all(self, points: Point) -> Particles:
        return in_chunks(over_columns(self._evaluate_one), points, self.batch_size)

    def _screened(
        self, raw: Particles, points: Point, origin: Particles | None
    ) -> tuple[Particles, Counts]:
        raw, nans = self._with_nans(raw)
        allowed = xp.isfinite(raw.log_prior)
        counted, uncovered = allowed, xp.zeros_like(allowed)
        if origin is not None and self.start is None:
            counted = counted & (raw.log_prior > origin.log_prior - _PLAUSIBLE_DROP)
        elif origin is not None:
            counted = counted & (raw.log_prior > origin.log_prior - _PLAUSIBLE_DROP_FROM_START)
            relevant = origin.log_prior + origin.log_likelihood - _RELEVANT_DROP
            uncovered = ~allowed & (raw.log_likelihood > relevant) & (relevant > -xp.inf)
        infinite = (raw.log_likelihood == xp.inf) & (not self.overflows)
        counts = Counts.of(counted & nans, counted & infinite, uncovered)
        if self.joint.on_host:  # which never gets a point that the prior excludes
            sent = allowed | (self.start is not None)
            counts = counts.with_evaluations(xp.sum(sent, dtype=xp.int32))
        possible = allowed & xp.isfinite(raw.log_likelihood)
        particles = replace(
            raw,
            position=points.position,
            discrete=points.discrete,
            log_prior=xp.where(allowed, raw.log_prior, -xp.inf),
            log_likelihood=xp.where(possible, raw.log_likelihood, -xp.inf),
        )
        return particles, counts

    def _with_nans(self, raw: Particles) -> tuple[Particles, Array]:
        """The particles, and which of their evaluations met a NaN."""
        return raw, xp.isnan(raw.log_likelihood)

    def log_densities(self, point: Point) -> tuple[Array, Array]:
        """The raw log prior and log-likelihood of one point."""
        joint, free = self.joint, self.layout.unflatten(point)
        read = joint.log_densities(free) if self.view is None else self.view.read(joint, free)
        log_prior, log_likelihood = read
        if self.start is not None:
            log_target = xp.where(log_prior > -xp.inf, log_prior + log_likelihood, -xp.inf)
            log_prior = self.start.log_prob(point, self)
            # Where the start rules a point out, the posterior shows whether that matters.
            log_likelihood = log_target - xp.where(xp.isfinite(log_prior), log_prior, 0)
        return xp.asarray(log_prior, float), xp.asarray(log_likelihood, float)

    def _draw_one(self, key: Array) -> Point:
        if self.start is None:
            return self.layout.flatten(self.joint.draw(key)[0])
        return self.start.draw(key, self)

    def _constrain_one(self, point: Point) -> PyTree:
        return self.joint.constrain(self.layout.unflatten(point))

    def _evaluate_one(self, point: Point) -> Particles:
        position = point.position
        if not self.with_gradient:
            return Particles(position, *self.log_densities(point))
        (log_prior, log_likelihood), forward = jax.linearize(
            lambda x: self.log_densities(Point(x, point.discrete)), position
        )

        def gradient(term: int) -> Array:
            # Transposing one output at a time leaves the other's backward pass out entirely.
            backward = jax.linear_transpose(lambda v: forward(v)[term], position)
            (slope,) = backward(xp.ones_like(log_prior))
            # Any fixed function of the position keeps a leapfrog step reversible.
            return xp.where(xp.isfinite(slope), slope, 0)

        return Particles(position, log_prior, log_likelihood, gradient(0), gradient(1))
