"""Read a NumPyro model as a prior and a likelihood."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from smcjax.core.checks import warn
from smcjax.core.pytree import cached_by_shape, pytree
from smcjax.models import sites
from smcjax.models.bound import Bound
from smcjax.models.hierarchy import Frame, Standardised, frame_of
from smcjax.models.joint import latent_shapes
from smcjax.models.likelihood import Axes, Likelihood, Named, Reading
from smcjax.models.model import Model, model_of

Site = dict[str, Any]


def from_numpyro(model_fn: Callable[..., Any], /, *model_args: Any, **model_kwargs: Any) -> Model:
    """Make a `Model` from a NumPyro model function and the arguments to call it with.

    Latent sites form the prior; observed sites and factors form the likelihood. Particles are
    dictionaries that hold every latent and deterministic site.

    Example:
        >>> import numpyro, numpyro.distributions as dist, smcjax
        >>> def coin(flips):
        ...     bias = numpyro.sample("bias", dist.Beta(2.0, 2.0))
        ...     numpyro.sample("flips", dist.Bernoulli(bias), obs=flips)
        >>> model = smcjax.from_numpyro(coin, [1, 0, 1, 1])
    """
    if not callable(model_fn):
        raise TypeError(f"model_fn must be a NumPyro model function, not {model_fn!r}.")
    model = model_of(_Program(Bound.of(model_fn, *model_args, **model_kwargs)))
    for doubt in _crossed_shapes(model._joint):
        warn(doubt)
    return model


@pytree
class _Program:
    function: Bound

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self, _Program.read)

    def read(self, particle: dict[str, Array]) -> Reading:
        """A scalar factor is no observation, and no factor has data."""
        trace = self._trace(particle, convert=lambda _, value: value)
        observed = {name: site for name, site in trace.items() if _is_observed(site)}
        terms = {name: _log_prob(site, _scale(site)) for name, site in observed.items()}
        data = {name: site["value"] for name, site in observed.items() if not _is_factor(site)}
        shown = [name for name in trace if name in particle or name in observed]
        return Reading(
            {name: x for name, x in terms.items() if x.ndim or name in data},
            jax.tree.map(jnp.asarray, data),
            tuple(Named(name, _axes(trace[name])) for name in shown),
        )

    def draw(self, key: Array) -> tuple[dict[str, Array], dict[str, sites.Traits]]:
        # Unlike other handlers, substitute also sees the sites inside a scan as they run.
        checked = handlers.substitute(handlers.seed(self.function, key), substitute_fn=_check)
        trace = handlers.trace(checked).get_trace()
        latent = {name: site for name, site in trace.items() if _is_latent(site)}
        if not any(map(_is_observed, trace.values())):
            raise ValueError(
                f"The model has no observed site: {', '.join(map(repr, latent)) or 'none'} would "
                "all be sampled. Pass the data to from_numpyro, and on to obs= in numpyro.sample."
            )
        traits = {name: sites.traits(site["fn"]) for name, site in latent.items()}
        return _unconstrained(trace), traits

    def latent(self, free: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        trace = self._trace(free)
        jacobians = (sites.log_jacobian(trace[name]["fn"], free[name]) for name in free)
        return {name: trace[name]["value"] for name in free}, sum(jacobians, start=jnp.zeros(()))

    def unconstrain(self, value: dict[str, Array]) -> dict[str, Array]:
        return _unconstrained(self._trace(value, convert=lambda _, point: point))

    def constrain(self, free: dict[str, Array]) -> dict[str, Array]:
        return {
            name: site["value"]
            for name, site in self._trace(free).items()
            if name in free or site["type"] == "deterministic"
        }

    def log_densities(self, free: dict[str, Array]) -> tuple[Array, Array]:
        log_prior, observed, others = self._parts(free)
        return log_prior, sum((jnp.sum(terms) for terms, _ in observed), start=others)

    def log_terms(self, free: dict[str, Array]) -> tuple[Array, Array]:
        """Observation i is row i of every site. What belongs to no row joins the first."""
        log_prior, observed, others = self._parts(free)
        rows = [x.sum(axis=tuple(range(1, x.ndim))) for x, _ in observed if x.ndim and len(x)]
        singles = [x for x, site in observed if not x.ndim and not _is_factor(site)]
        others += sum(x for x, site in observed if not x.ndim and _is_factor(site))
        if rows:
            length = max(map(len, rows))
            terms = jnp.stack([jnp.pad(x, (0, length - len(x))) for x in rows]).sum(axis=0)
            return log_prior, terms.astype(float).at[0].add(sum(singles, start=others))
        # Without rows each site is an observation, unless a lone one holds all the data at once.
        if len(singles) > 1 or any(jnp.ndim(site["value"]) == 0 for _, site in observed):
            return log_prior, jnp.stack(singles).astype(float).at[0].add(others)
        return log_prior, sum(singles, start=others)

    def frames(self, free: dict[str, Any]) -> dict[str, Frame]:
        def convert(distribution: Any, point: Array | Standardised) -> Array:
            own = point.free(distribution) if isinstance(point, Standardised) else point
            return sites.constrain(distribution, own)

        trace = self._trace(free, convert)
        return {name: frame for name in free if (frame := frame_of(trace[name]["fn"]))}

    def _parts(self, free: dict[str, Array]) -> tuple[Array, list[tuple[Array, Site]], Array]:
        """The log prior, each observed site with its terms, and the rest of the log-likelihood."""
        log_prior, observed, others = jnp.zeros(()), [], jnp.zeros(())
        for name, site in (trace := self._trace(free)).items():
            if _is_latent(site):
                log_density = sites.log_density(site["fn"], site["value"])
                if _is_unwrapped_angle(name, trace):
                    log_density += sites.log_one_turn(site["value"])
                log_prior += log_density + sites.log_jacobian(site["fn"], free[name])
                if site["scale"] is not None:
                    # Draws come from the plain prior, so the path must bring in the scaling.
                    others += jnp.sum(_log_prob(site, site["scale"] - 1))
            elif _is_observed(site):
                observed.append((_log_prob(site, _scale(site)), site))
        return log_prior, observed, others

    def _trace(
        self, points: dict[str, Array], convert: Callable[..., Array] = sites.constrain
    ) -> dict[str, Site]:
        """Run the model at a point. A support is read as it runs, so it may depend on others."""

        def value_of(site: Site) -> Array | None:
            if not _is_latent(site):
                return None
            step = site["infer"].get("_scan_current_index")
            point = points[site["name"]]
            own = point if step is None else jax.tree.map(lambda x: x[step], point)
            return convert(site["fn"], own)

        return handlers.trace(
            handlers.substitute(self.function, substitute_fn=value_of)
        ).get_trace()


@cached_by_shape
def _crossed_shapes(program: _Program) -> list[str]:
    """Where a column of data meets a row of distributions, so that each is counted many times."""
    doubts = []

    def look(program: _Program, particle: dict[str, Array]) -> None:
        for name, site in program._trace(particle, convert=lambda _, value: value).items():
            if not _is_observed(site) or not hasattr(site["value"], "shape"):
                continue
            laws, shape = site["fn"].batch_shape, site["value"].shape
            data = shape[: len(shape) - site["fn"].event_dim]
            pairs = list(itertools.zip_longest(laws[::-1], data[::-1], fillvalue=1))
            if any(x == 1 < y for x, y in pairs) and any(y == 1 < x for x, y in pairs):
                doubts.append(
                    f"The data of {name!r} have shape {data} and its distribution has {laws}. They "
                    "broadcast against each other, so each observation counts several times. Check "
                    "for a column where a vector was meant."
                )

    jax.eval_shape(look, program, latent_shapes(program))
    return doubts


def _unconstrained(trace: dict[str, Site]) -> dict[str, Array]:
    return {
        name: sites.unconstrain(site["fn"], site["value"])
        for name, site in trace.items()
        if _is_latent(site)
    }


def _check(site: Site) -> Array | None:
    """Refuse what cannot be sampled, and stand in for the draw that an improper site lacks."""
    if _is_latent(site):
        sites.check_site(site["name"], site["fn"])
        if sites.is_improper(site["fn"]):
            options = site["kwargs"]
            return sites.sample(site["fn"], options["rng_key"], options["sample_shape"])
    elif site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size is not None and subsample_size != size:
            raise ValueError(
                f"The plate {site['name']!r} is subsampled, which makes the likelihood noisy and "
                "the evidence wrong. Remove subsample_size; chunk_size bounds memory instead."
            )
    return None


def _axes(site: Site) -> Axes:
    """The plate of each axis of a site's value, and any `event_dims` that it declares."""
    shape, event_dim = jnp.shape(site["value"]), getattr(site.get("fn"), "event_dim", 0)
    axes: list[str | None] = [None] * (len(shape) - event_dim)
    for plate in site.get("cond_indep_stack", ()):
        if -plate.dim <= len(axes) and shape[len(axes) + plate.dim] == plate.size:
            axes[plate.dim] = plate.name
    return (*axes, *site.get("infer", {}).get("event_dims", ()))


def _scale(site: Site) -> Any:
    return 1 if site["scale"] is None else site["scale"]


def _log_prob(site: Site, scale: Any) -> Array:
    # NumPyro checks a plain number with NumPy, which fails on a support that has a traced bound.
    return jnp.asarray(scale * site["fn"].log_prob(jax.tree.map(jnp.asarray, site["value"])))


def _is_unwrapped_angle(name: str, trace: dict[str, Site]) -> bool:
    """`CircularReparam` leaves a flat site on the whole line, with a posterior in every turn."""
    angle = name.removesuffix("_unwrapped")
    return angle != name and f"{angle}_factor" in trace and sites.is_improper(trace[name]["fn"])


def _is_factor(site: Site) -> bool:
    return jnp.size(site["value"]) == 0


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]
