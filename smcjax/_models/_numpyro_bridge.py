"""Read a NumPyro model as a prior and a likelihood."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import cached_by_shape, call_with_key, pytree, static, warn
from . import _forms as forms
from . import _masks as masks
from . import _numpyro_runs as runs
from . import _sites as sites
from ._arguments import as_jax
from ._bound import Bound, Function
from ._hierarchy import Frame, Observation, Standardised, dependent_sites, frame_of, prior_frame
from ._joint import Joint, Term, Terms, check_sites, free_shapes, latent_shapes, layout_of
from ._likelihood import Axes, Likelihood, Named, Reading, to_power
from ._model import Model, model_of
from ._numpyro_runs import Message, Trace, is_latent, is_observed

Arrays = dict[str, Array]

_PROBES = 8


def from_numpyro(
    model_fn: Callable[..., object], /, *model_args: object, **model_kwargs: object
) -> Model:
    """Make a `Model` from a NumPyro model function and the arguments to call it with.

    Latent sites form the prior; observed sites and factors form the likelihood. Particles are
    dictionaries that hold every latent and deterministic site. The function gets its arguments as
    they are, and new data of the same shapes reuse the compiled sampler.

    Example:
        >>> import numpyro, numpyro.distributions as dist, smcjax
        >>> def coin(flips):
        ...     bias = numpyro.sample("bias", dist.Beta(2.0, 2.0))
        ...     numpyro.sample("flips", dist.Bernoulli(bias), obs=flips)
        >>> model = smcjax.from_numpyro(coin, [1, 0, 1, 1])
    """
    if not callable(model_fn):
        raise TypeError(f"model_fn must be a NumPyro model function, not {model_fn!r}.")
    function = Bound.of(model_fn, *model_args, **model_kwargs)
    model = model_of(_NumPyroJoint(function, {}))
    if _has_masked_sites(model._joint):
        model = model_of(_NumPyroJoint(function, _read_entries(model._joint, function)))
    for doubt in _doubts(model._joint):
        warn(doubt)
    return model


@pytree
class _NumPyroJoint:
    """The model is traced for a draw, at a point and at a value. A hierarchy takes a fourth."""

    function: Function
    flat: Arrays  # the entries of masked sites that lose their prior if they are masked
    powers: Arrays | None = None  # of the terms of observed sites

    keeps_steps: ClassVar[bool] = True
    on_host: ClassVar[bool] = False

    @property
    def likelihood(self) -> Likelihood:
        source = _Observer(self.function.only(_at_value), tuple(latent_shapes(self)))
        return Likelihood(source, _Observer.read)

    def with_powers(self, powers: Arrays) -> Self:
        return replace(self, powers=powers)

    def make_calls(self) -> None:
        free = self.draw(jax.random.key(0))[0]
        check_sites(free)
        self.unconstrain(self.latent(free)[0])
        if dependent_sites(self):
            point = layout_of(self).flatten(free)
            prior_frame(self, point, Observation(*[point.position] * 3))

    def workload(self, free: Arrays) -> tuple[Array, Array]:
        return self.log_densities(free)

    def draw(self, key: Array) -> tuple[Arrays, dict[str, sites.Traits]]:
        return self.function.apply(_draw, key, part="drawn")

    def latent(self, free: Arrays) -> tuple[Arrays, Array]:
        return self.function.apply(_at_point, free, part="latent")

    def constrain(self, free: Arrays) -> Arrays:
        return self.function.apply(_at_point, free, part="constrained")

    def unconstrain(self, value: Arrays) -> Arrays:
        return self.function.apply(_at_value, value, part="free")

    def log_densities(self, free: Arrays) -> tuple[Array, Array]:
        if self.powers:
            terms, zero = self.site_terms(free).items(), jnp.zeros(())
            log_prior = sum((x.sum() for key, x in terms if key.in_prior), zero)
            return log_prior, sum((x.sum() for key, x in terms if not key.in_prior), zero)
        log_prior, total = self.function.apply(_at_point, free, part="log_densities")
        return log_prior, total - self._unwanted(free) if self.flat else total

    def log_terms(self, free: Arrays) -> tuple[Array, Array]:
        log_prior, terms = self.function.apply(_at_point, free, part="log_terms")
        if self.flat:
            terms = terms.at[(0,) * terms.ndim].add(-self._unwanted(free))
        return log_prior, terms

    def site_terms(self, free: Arrays) -> Terms:
        terms = self.function.apply(_at_point, free, part="site_terms")
        terms = {key: to_power(x, (self.powers or {}).get(key.site)) for key, x in terms.items()}
        return terms | {Term("", "likelihood"): -self._unwanted(free)} if self.flat else terms

    def frames(self, free: dict[str, Any]) -> dict[str, Frame]:
        if any(isinstance(point, Standardised) for point in free.values()):
            return self.function.apply(_standardised_frames, free)
        return self.function.apply(_at_point, free, part="frames")

    def _unwanted(self, free: Arrays) -> Array:
        """The prior of the flat entries. They are drawn from it, so the likelihood takes it out."""
        terms = self.function.apply(_at_point, free, part="masked")
        return sum((jnp.sum(terms[x], where=own) for x, own in self.flat.items()), jnp.zeros(()))


@pytree
class _Observer:
    function: Function
    latent: tuple[str, ...] = static()

    def read(self, particle: Arrays) -> Reading:
        value = {name: particle[name] for name in self.latent}
        return self.function.apply(_at_value, value, part="reading")


@cached_by_shape
def _has_masked_sites(joint: _NumPyroJoint) -> bool:
    def terms(joint: _NumPyroJoint, free: Arrays) -> Arrays:
        return joint.function.apply(_at_point, free, part="masked")

    return bool(jax.eval_shape(terms, joint, free_shapes(joint)))


def _read_entries(joint: Joint, function: Bound) -> Arrays:
    """At draws from the prior, and at the same draws brought near the unconstrained origin."""

    def at(key: Array, shrunk: Array) -> Arrays:
        def placed(x: Array) -> Array:
            return jnp.where(shrunk, jnp.sin(x), x) if x.dtype.kind == "f" else x

        free = jax.tree.map(placed, joint.draw(key)[0])
        return function.apply(masks.read_entries, joint.latent(free)[0])

    keys = jax.random.split(jax.random.key(0), _PROBES)
    found = jax.jit(jax.vmap(at))(keys, np.arange(_PROBES) % 2)
    return {name: x.any(axis=0) for name, x in found.items()}


@cached_by_shape
def _doubts(joint: _NumPyroJoint) -> list[str]:
    found: list[str] = []

    def look(joint: _NumPyroJoint, value: Arrays) -> None:
        found.extend(joint.function.apply(_draw, jax.random.key(0), part="doubts"))
        found.extend(joint.function.apply(_at_value, value, part="doubts"))

    jax.eval_shape(look, joint, latent_shapes(joint))
    return found


def _draw(model: Callable[[], object], key: Array) -> dict[str, object]:
    trace, preset = call_with_key(lambda own: runs.from_prior(model, own), key)
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    if not any(map(is_observed, trace.values())):
        raise ValueError(
            f"The model has no observed site: {', '.join(map(repr, latent)) or 'none'} would "
            "all be sampled. Pass the data to from_numpyro, and on to obs= in numpyro.sample."
        )
    traits = {name: sites.traits(site["fn"], runs.in_scan(site)) for name, site in latent.items()}
    doubts = [
        f"The model substitutes a value for {name!r}. As under NUTS, that is ignored and the site "
        "is sampled; to fix it, use numpyro.handlers.condition."
        for name in preset
    ]
    doubts += [
        f"{name!r} is both scaled and constrained. Its density is raised to that power here, but "
        "NUTS raises the Jacobian of its transform too, so their posteriors differ. To scale the "
        "data alone, put only the observed sites under numpyro.handlers.scale."
        for name, site in latent.items()
        if site["scale"] is not None and sites.is_transformed(site["fn"])
    ]
    return {"drawn": (_unconstrained(trace), traits), "doubts": doubts}


def _at_point(model: Callable[[], Any], free: Arrays) -> dict[str, object]:
    trace = runs.at(model, free, sites.constrain)
    if any(sites.is_discrete(trace[name]["fn"]) for name in free):
        for site in trace.values():
            forms.hold_zero_rates(site.get("fn"))
    terms = _terms(trace, free)

    def total(kind: str) -> Array:
        return sum((jnp.sum(x) for key, x in terms.items() if key.kind == kind), jnp.zeros(()))

    log_jacobian, others = total("jacobian"), total("scaling")
    log_prior = total("prior") + log_jacobian
    observed = [(x, trace[key.site]) for key, x in terms.items() if key.kind == "likelihood"]
    shown = [x for x, site in trace.items() if x in free or site["type"] == "deterministic"]
    return {
        "latent": ({name: trace[name]["value"] for name in free}, log_jacobian),
        "constrained": {name: jax.tree.map(as_jax, trace[name]["value"]) for name in shown},
        "log_densities": (log_prior, sum((jnp.sum(x) for x, _ in observed), start=others)),
        "log_terms": (log_prior, _by_observation(observed, others)),
        "site_terms": terms,
        "frames": _frames(trace),
        "masked": masks.masked_terms(trace),
    }


def _at_value(model: Callable[[], Any], value: Arrays) -> dict[str, object]:
    trace = runs.at(model, value, lambda _, point: point)
    observed = {name: site for name, site in trace.items() if is_observed(site)}
    terms = {name: _log_prob(site, _scale(site)) for name, site in observed.items()}
    # A scalar factor is no observation, and no factor has data.
    data = {name: site["value"] for name, site in observed.items() if not _is_factor(site)}
    shown = [name for name, site in trace.items() if site["type"] in ("sample", "deterministic")]
    reading = Reading(
        {name: x for name, x in terms.items() if x.ndim or name in data},
        jax.tree.map(as_jax, data),
        tuple(Named(name, _axes(trace[name])) for name in shown),
        {
            x: sites.log_density(site["fn"], site["value"])
            for x, site in trace.items()
            if x in value
        },
    )
    doubts = [doubt for site in observed.values() if (doubt := _crossed_shapes(site))]
    return {"free": _unconstrained(trace), "reading": reading, "doubts": doubts}


def replicator_of(model: Model) -> Callable[[Array, Arrays], Arrays] | None:
    """`replicate(key, particle)`, which draws the data anew, if the model says how."""
    if not isinstance(source := model._source, _NumPyroJoint):
        return None
    latent = tuple(latent_shapes(model._joint))
    return lambda key, x: source.function.apply(_replicated, key, {own: x[own] for own in latent})


def _replicated(model: Callable[[], Any], key: Array, value: Arrays) -> Arrays:
    return call_with_key(lambda own: runs.with_new_data(model, own, value), key)


def _standardised_frames(model: Callable[[], object], free: dict[str, object]) -> dict[str, Frame]:
    def convert(distribution: object, point: Array | Standardised) -> Array:
        own = point.free(distribution) if isinstance(point, Standardised) else point
        return sites.constrain(distribution, own)

    return _frames(runs.at(model, free, convert))


def _frames(trace: Trace) -> dict[str, Frame]:
    latent = (site for site in trace.values() if is_latent(site))
    return {site["name"]: frame for site in latent if (frame := frame_of(site["fn"]))}


def _unconstrained(trace: Trace) -> Arrays:
    latent = (site for site in trace.values() if is_latent(site))
    return {site["name"]: sites.unconstrain(site["fn"], site["value"]) for site in latent}


def _terms(trace: Trace, free: Arrays) -> Terms:
    terms = {}
    for name, site in trace.items():
        if is_observed(site):
            terms[Term(name, "likelihood")] = _log_prob(site, _scale(site))
        elif is_latent(site):
            terms[Term(name, "jacobian")] = sites.log_jacobians(site["fn"], free[name])
            terms[Term(name, "prior")] = (
                sites.log_one_turn(site["value"])
                if _is_unwrapped_angle(name, trace)
                else sites.log_terms(site["fn"], site["value"])
            )
            if site["scale"] is not None:
                # Draws come from the plain prior, so the path must bring in the scaling.
                terms[Term(name, "scaling")] = _log_prob(site, site["scale"] - 1)
    return terms


def _by_observation(observed: list[tuple[Array, Message]], others: Array) -> Array:
    """Observation i is row i of every site. What belongs to no row joins the first."""
    rows = [x.sum(axis=tuple(range(1, x.ndim))) for x, _ in observed if x.ndim and len(x)]
    singles = [x for x, site in observed if not x.ndim and not _is_factor(site)]
    others += sum(x for x, site in observed if not x.ndim and _is_factor(site))
    if rows:
        length = max(map(len, rows))
        terms = jnp.stack([jnp.pad(x, (0, length - len(x))) for x in rows]).sum(axis=0)
        return terms.astype(float).at[0].add(sum(singles, start=others))
    # Without rows each site is an observation, unless a lone one holds all the data at once.
    if len(singles) > 1 or any(jnp.ndim(site["value"]) == 0 for _, site in observed):
        return jnp.stack(singles).astype(float).at[0].add(others)
    return sum(singles, start=others)


def _crossed_shapes(site: Message) -> str | None:
    """Where a column of data meets a row of distributions, each is counted many times."""
    if not hasattr(site["value"], "shape"):
        return None
    laws, shape = site["fn"].batch_shape, site["value"].shape
    data = shape[: len(shape) - site["fn"].event_dim]
    pairs = list(itertools.zip_longest(laws[::-1], data[::-1], fillvalue=1))
    if not any(x == 1 < y for x, y in pairs) or not any(y == 1 < x for x, y in pairs):
        return None
    return (
        f"The data of {site['name']!r} have shape {data} and its distribution has {laws}. They "
        "broadcast against each other, so each observation counts several times. Check for a "
        "column where a vector was meant."
    )


def _axes(site: Message) -> Axes:
    """The plate of each axis of a site's value, and any `event_dims` that it declares."""
    shape, event_dim = jnp.shape(site["value"]), getattr(site.get("fn"), "event_dim", 0)
    axes: list[str | None] = [None] * (len(shape) - event_dim)
    for plate in site.get("cond_indep_stack", ()):
        if -plate.dim <= len(axes) and shape[len(axes) + plate.dim] == plate.size:
            axes[plate.dim] = plate.name
    return (*axes, *site.get("infer", {}).get("event_dims", ()))


def _scale(site: Message) -> Any:
    return 1 if site["scale"] is None else site["scale"]


def _log_prob(site: Message, scale: Array | float) -> Array:
    return jnp.asarray(scale * forms.log_prob_of_data(site["fn"], site["value"]))


def _is_unwrapped_angle(name: str, trace: Trace) -> bool:
    """`CircularReparam` leaves a flat site on the whole line, with a posterior in every turn."""
    angle = name.removesuffix("_unwrapped")
    return angle != name and f"{angle}_factor" in trace and sites.is_improper(trace[name]["fn"])


def _is_factor(site: Message) -> bool:
    return jnp.size(site["value"]) == 0
