"""Run a NumPyro model under the handlers that draw its latent sites, or set them."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from .._backend import key_beside
from . import _sites as sites
from ._arguments import with_arrays

Message = dict[str, Any]
Trace = dict[str, Message]
Chooser = Callable[[Message, Array | None], Array | None]  # of a site's value, at a step of a scan


def from_prior(model: Callable[[], Any], key: Array) -> tuple[Trace, list[str]]:
    """A run with fresh draws, and the real sites whose substituted values they replaced."""
    preset, places = [], itertools.count(1)

    def draw(site: Message, step: Array | None) -> Array:
        sites.check_site(site["name"], site["fn"])
        if site["value"] is not None:
            preset.append(site["name"])
        # NumPyro's own key would compile two more hashes for each site.
        own = key_beside(key, next(places))
        own = own if step is None else jax.random.fold_in(own, step)
        return sites.sample(site["fn"], own, site["kwargs"]["sample_shape"])

    return _run(handlers.seed(_FixedKeys(model), key), draw), list(dict.fromkeys(preset))


def at(model: Callable[[], Any], points: dict[str, Any], convert: Callable[..., Array]) -> Trace:
    """A run at `convert(distribution, point)` for each site, so a support may depend on others."""

    return _run(_FixedKeys(model), _reader(points, convert))


def with_new_data(model: Callable[[], Any], key: Array, values: dict[str, Any]) -> dict[str, Array]:
    """A draw of each observed site that can give one. Later sites see it in place of the data."""
    drawn, places = set(), itertools.count(1)

    def draw(site: Message, step: Array | None) -> Array | None:
        law, data, own = site["fn"], with_arrays(site["value"]), key_beside(key, next(places))
        if not (hasattr(data, "dtype") or jnp.isscalar(data)) or not jnp.size(data):
            return None
        shape = jnp.broadcast_shapes(jnp.shape(data), law.shape())
        law = law.expand(shape[: len(shape) - law.event_dim])
        with contextlib.suppress(NotImplementedError):
            new = law.sample(own if step is None else jax.random.fold_in(own, step))
            drawn.add(site["name"])
            return new if step is None else new.astype(jnp.result_type(data))  # it may be carried
        return None

    trace = _run(_FixedKeys(model), _reader(values, lambda _, x: x), draw)
    return {name: site["value"] for name, site in trace.items() if name in drawn}


def _reader(points: dict[str, Any], convert: Callable[..., Array]) -> Chooser:
    def value_of(site: Message, step: Array | None) -> Array:
        point = points[site["name"]]
        return convert(
            site["fn"], point if step is None else jax.tree.map(lambda x: x[step], point)
        )

    return value_of


def is_latent(site: Message) -> bool:
    """Whether the site is sampled."""
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: Message) -> bool:
    """Whether it belongs to the likelihood."""
    return site["type"] == "sample" and site["is_observed"]


def in_scan(site: Message) -> bool:
    """Whether its value has a row for each step of a scan."""
    return "_scan_current_index" in site["infer"]


def _run(model: Callable[[], Any], value_of: Chooser, data_of: Chooser = lambda *_: None) -> Trace:
    scans = _Scans(model)

    def substitute(site: Message) -> Array | None:
        if site["type"] == "plate":
            _check_plate(site)
        if is_latent(site) and site["value"] is not None and sites.is_discrete(site["fn"]):
            site["is_observed"] = True  # as under NUTS, an integer keeps a substituted value
        if site["type"] != "sample":
            return None
        return (value_of if is_latent(site) else data_of)(site, scans.row(site))

    # Unlike other handlers, substitute also sees the sites inside a scan as they run.
    trace = handlers.trace(handlers.substitute(scans, substitute_fn=substitute)).get_trace()
    for site in filter(is_observed, trace.values()):
        site["value"] = with_arrays(site["value"])
    return trace


class _FixedKeys(Messenger):
    """As under NUTS, `numpyro.prng_key` gives one key, also to the initialiser of a `param`."""

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


class _Scans(Messenger):
    """A scan counts its steps as it takes them, but in reverse it stacks them from the end."""

    _last: int | None = None  # the row of the first step, in a reversed scan

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "control_flow" and msg["fn"].__name__ == "scan_wrapper":
            _, _, rows, length, reverse = msg["args"]
            count = len(jax.tree.leaves(rows)[0]) if length is None else length
            self._last = count - 1 if reverse else None

    def row(self, site: Message) -> Array | None:
        """That of a site's value which this step of its scan gives, if it is in one."""
        step = site["infer"].get("_scan_current_index")
        return step if step is None or self._last is None else self._last - step


def _check_plate(site: Message) -> None:
    size, subsample_size = site["args"]
    if subsample_size is not None and subsample_size != size:
        raise ValueError(
            f"The plate {site['name']!r} is subsampled, which makes the likelihood noisy and "
            "the evidence wrong. Remove subsample_size; chunk_size bounds memory instead."
        )
