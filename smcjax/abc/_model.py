"""`Model`: a prior, a simulator, and how far its data lie from the observed."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import (
    Program,
    PyTree,
    Signature,
    cached_by_shape,
    calling,
    check,
    compiled_call,
    full_precision,
    holds_nan,
    is_traced,
    precision,
    pytree,
    warn,
    xp,
)
from .._models import (
    USE_ON_HOST,
    Definition,
    Explicit,
    Function,
    OnHost,
    as_jax,
    bind,
    bind_on_host,
    check_noise_is_traced,
    latent_shapes,
    layout_of,
    priors,
    random_call,
    with_arrays,
)
from ._regression import Regression
from ._untraced import called_back, in_numpy, with_summary

_ROUNDING_UNITS = 2  # of machine precision


class Model(Definition):
    """A model without a likelihood. It is a pytree whose leaves are the data and the prior's.

    Args:
        prior: As for `smcjax.Model`. It may be constrained or discrete, and must be proper.
        simulate: `simulate(key, x, *args)` draws one data set for one particle `x`. One that holds
            NaN has failed, unless `observed` holds NaN too and the distance is a number.
        observed: The data, as `simulate` returns them: an array, or a pytree of arrays.
        summary: `summary(data)` gives the statistics to compare. By default, the data themselves.
            It and `distance` may be written in NumPy, and then run on the host.
        distance: `distance(simulated, observed)` of two summaries, a number that is not negative.
            By default it is Euclidean, with each statistic divided by its spread under the prior.
            A single statistic is left unscaled.
        args: Further arguments of `simulate`.
        scales: What the default distance divides by instead: a number, or one for each statistic.
            Evidences of two models can be compared only with the same scales and tolerance.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
    """

    def __init__(
        self,
        prior: PyTree,
        simulate: Callable[..., PyTree] | OnHost,
        observed: PyTree,
        summary: Callable[[PyTree], PyTree] | None = None,
        distance: Callable[[PyTree, PyTree], Array] | None = None,
        args: Sequence[object] = (),
        *,
        scales: PyTree = None,
    ) -> None:
        hosted, data = isinstance(simulate, OnHost), _numbers("observed", observed)
        if isinstance(simulate, OnHost) and simulate.derived:
            raise ValueError(
                "derived=True is for a likelihood; let the simulator return only data."
            )
        law = priors.bind_prior(prior, on_host=hosted)
        if own := in_numpy(summary, data):
            if isinstance(simulate, OnHost):
                simulate, observed = with_summary(simulate, own, observed)
                summary, data = None, _numbers("summary", observed)
            else:
                summary = called_back(own, data)
        summarise = None if summary is None else bind("summary", summary, ())
        if isinstance(simulate, OnHost):
            function = bind_on_host(simulate, data, args)
        else:
            function = bind("simulate", simulate, args)
        with full_precision():
            goal = _summarised(summary, data)
        if own := in_numpy(distance, goal, goal):
            distance = called_back(lambda *pair: 1.0 * own(*pair), goal, goal)
        measure = None if distance is None else bind("distance", distance, ())
        statistics = _flat(goal)
        if measure is None and not is_traced(statistics) and not jnp.isfinite(statistics).all():
            raise ValueError(
                "The summary of observed is not finite, so no simulation can come near it. Leave "
                "the missing values out in summary, or give a distance that ignores them."
            )
        if scales is not None and measure is not None:
            raise ValueError("scales is for the default distance; give it or distance, not both.")
        scales = None if scales is None else _checked_scales(scales, statistics.size)
        kind = HostedSimulator if hosted else Simulator
        self._define(kind(law, function, summarise, measure, goal, ~holds_nan(data), scales))
        if not hosted:
            check_noise_is_traced("simulate", self._joint.function)

    def _define(self, joint: "Simulator") -> None:
        vars(self).update(_source=joint)
        _check(self._joint)

    @property
    def _joint(self) -> "Simulator":
        return self._traced()

    @staticmethod
    def _make_calls(source: "Simulator") -> None:
        source.make_calls()
        source.workload(source.draw(jax.random.key(0))[0])
        source.blur(jnp.zeros(()))


def simulator_of(joint: "Simulator") -> Model:
    """Wrap a definition as a `Model`."""
    model = object.__new__(Model)
    model._define(joint)
    return model


@pytree
class Simulator(Explicit):
    """The prior as a `Joint` with a flat likelihood, and the means to simulate."""

    summary: Function | None
    measure: Function | None
    observed: PyTree  # summarised
    complete: Array  # whether the observed data are free of NaN
    scales: Array | None  # of the statistics, if the distance is to use any
    learned: Regression | None = None  # whose predictions then take the statistics' place

    keeps_steps = False

    @property
    def needs_scales(self) -> bool:
        """Whether the default distance has several statistics to balance."""
        several = sum(x.size for x in jax.tree.leaves(self.observed)) > 1
        return several and self.measure is None and self.scales is None

    def workload(self, free: PyTree) -> PyTree:
        return self.simulate(jax.random.key(0), self.with_log_prior(free)[0], self.distance)

    def log_terms(self, free: PyTree) -> tuple[Array, Array]:
        return self.with_log_prior(free)[1], jnp.zeros(())

    def simulate(self, key: Array, value: PyTree, measure: Callable[[PyTree], Array]) -> Array:
        """A measure of the summary of one data set, or NaN if the simulation failed."""
        with calling("simulate(key, x, *args)", USE_ON_HOST):
            data = self.function.apply(random_call, key, value, *[self.ticket] * self.on_host)
        data = _numbers("simulate", data)
        summary = _summarised(self.summary, data)
        simulated, observed = (jax.tree.map(jnp.shape, x) for x in (summary, self.observed))
        if simulated != observed:
            what = "data" if self.summary is None else "summary"
            raise ValueError(
                f"The simulated {what} has shape {simulated}, but the observed has {observed}. "
                "They must be the same: check observed, simulate and summary."
            )
        # A summary that counts or compares would hide the failure.
        return jnp.where(self.complete & holds_nan(data), jnp.nan, measure(summary))

    def differences(self, summary: PyTree) -> Array:
        """A summary less the observed, as a vector."""
        plain = _flat(jax.tree.map(_difference, summary, self.observed))
        return plain if self.learned is None else self.learned.differences(plain)

    def distance(self, summary: PyTree) -> Array:
        """How far a summary lies from the observed."""
        if self.measure is not None:
            return check.scalar("distance", self.measure(summary, self.observed))
        if self.scales is None:
            return jnp.abs(self.differences(summary)[0])
        return jnp.linalg.norm(self.differences(summary) / self.scales)

    def blur(self, score: Array) -> Array:
        """How far rounding may move a distance of this size, and so split a tie."""

        relative = _ROUNDING_UNITS * precision() * abs(score)
        return xp.nan_to_num(compiled_call(Simulator._least_blur, self) + relative, posinf=0)

    def _least_blur(self) -> Array:
        def nudged(units: int) -> Array:
            def nudge(x: Array) -> Array:
                return x * (1 + units * jnp.finfo(x.dtype).eps) if _is_real(x) else x

            return self.distance(jax.tree.map(nudge, self.observed))

        near, far = (nudged(units) - nudged(0) for units in (_ROUNDING_UNITS, 8 * _ROUNDING_UNITS))
        return jnp.where(far > 2 * near, abs(near), 0)  # a count of mismatches only jumps


@pytree
class HostedSimulator(Simulator):
    on_host = True


@cached_by_shape
def num_statistics(joint: Simulator) -> int:
    """The length of `differences`."""
    return jax.eval_shape(lambda own: own.differences(own.observed), joint).size


@cached_by_shape
def _check(joint: Simulator) -> None:
    if improper := [site.name for site in layout_of(joint).sites if not site.proper]:
        raise ValueError(
            f"The prior of {', '.join(map(repr, improper))} is improper; ABC draws from the "
            "prior, so give it a proper one."
        )
    if joint.on_host:
        return
    form = Signature.split((jax.random.key(0), joint, latent_shapes(joint)))[0]
    if not Program.of(lambda key, own, x: own.simulate(key, x, own.distance), form).code.reads(0):
        warn(
            "simulate does not use its key, so it has no noise: a draw from NumPy is made once, "
            f"and then reused. {USE_ON_HOST}"
        )


def _summarised(summary: Callable[[PyTree], PyTree] | None, data: PyTree) -> PyTree:
    return data if summary is None else _numbers("summary", summary(data))


def _numbers(name: str, tree: PyTree) -> PyTree:
    """A pytree of real or integer arrays. A list of scalars is one array."""

    def is_vector(node: object) -> bool:
        return isinstance(node, list) and all(map(jnp.isscalar, node))

    try:
        tree = jax.tree.map(as_jax, with_arrays(tree), is_leaf=is_vector)
    except TypeError as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from None
    leaves = jax.tree.leaves(tree)
    if not any(x.size for x in leaves) or any(map(jnp.iscomplexobj, leaves)):
        raise ValueError(f"{name} must hold at least one number, and no complex ones.")
    return tree


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([x.ravel().astype(float) for x in jax.tree.leaves(tree)])


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _difference(first: Array, second: Array) -> Array:
    """Exact for integers that are near, however large."""
    rough = first.astype(float) - second.astype(float)
    if _is_real(first) or _is_real(second):
        return rough
    return jnp.where(abs(rough) < 2**20, first.astype(int) - second.astype(int), rough)


def _checked_scales(scales: PyTree, count: int) -> Array:
    values = _flat(_numbers("scales", scales))
    if values.size not in (1, count):
        raise ValueError(f"scales holds {values.size} numbers, but there are {count} statistics.")
    if not is_traced(values) and not jnp.all(values > 0):
        raise ValueError(f"scales must be positive, but is {values}.")
    return jnp.broadcast_to(values, count)
