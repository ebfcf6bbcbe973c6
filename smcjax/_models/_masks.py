"""Latent sites that an array masks.

NUTS gives a masked entry a flat prior, which is how NumPyro's users impute: the entry's density
comes from the site that reads it. An entry that nothing reads keeps its own prior here, since a
flat one would make the evidence infinite.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _numpyro_runs as runs
from . import _sites as sites

Arrays = dict[str, Array]


def masked_terms(trace: runs.Trace) -> Arrays:
    """For each such site, the log prior of its masked entries, and 0 for the others."""

    def terms(site: runs.Message, mask: Array) -> Array:
        own = sites.unwrapped(site["fn"]).log_prob(site["value"])
        return jnp.where(mask, 0, own if site["scale"] is None else site["scale"] * own)

    # The site that `obs_mask` makes is masked just where the data replace it.
    latent = (x for x in trace.values() if runs.is_latent(x) and not _fills_gaps(x, trace))
    masks = ((site, sites.array_mask(site["fn"])) for site in latent)
    return {site["name"]: terms(site, mask) for site, mask in masks if mask is not None}


def read_entries(model: Callable[[], Any], value: Arrays) -> Arrays:
    """Those of such sites on which the density of anything else depends, at this value."""

    def others(own: Arrays) -> Array:
        total = jnp.zeros(())
        for name, site in runs.at(model, value | own, lambda _, x: x).items():
            if site["type"] == "sample":
                given = jax.lax.stop_gradient(site["value"]) if name in own else site["value"]
                total += jnp.sum(site["fn"].log_prob(given))
        return total

    terms = masked_terms(runs.at(model, value, lambda _, x: x))
    try:
        slopes = jax.grad(others)({name: value[name] for name in terms})
    except Exception:  # each primitive without a derivative raises a type of its own
        return {name: jnp.ones(x.shape, bool) for name, x in terms.items()}
    return {
        name: (abs(slopes[name]) > 0).reshape(*x.shape, -1).any(-1) for name, x in terms.items()
    }


def _fills_gaps(site: runs.Message, trace: runs.Trace) -> bool:
    return site["name"].removesuffix("_unobserved") + "_observed" in trace
