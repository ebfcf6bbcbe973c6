"""A model as the default sampler sees it, with the integers that can be summed out left out."""

import collections
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, pytree, static
from . import _summing as summing
from ._hierarchy import Frame, Hierarchical
from ._joint import Joint, Layout, Term, Terms
from ._likelihood import Likelihood
from ._sites import Traits
from ._summing import Arrays, Group

# A model with no real parameter gets a standard normal one, for the reference and for a key.
_SPARE = "(spare)"


@pytree
class Reduced:
    """A `Joint` of the other sites, by name. Only `constrain` brings the summed ones back."""

    whole: Any
    layout: Layout = static()  # of the whole
    traits: tuple[Traits, ...] = static()
    groups: tuple[Group, ...] = static(default=())
    is_sound: Array | None = None  # whether the groups are as they seem, if only a run can know
    watcher: Array | None = field(default=None, kw_only=True)

    keeps_steps: ClassVar[bool] = True

    @property
    def on_host(self) -> bool:
        return self.whole.on_host

    @property
    def likelihood(self) -> Likelihood | None:
        return self.whole.likelihood

    @property
    def summed(self) -> list[str]:
        """The names of those sites."""
        return [site.name for group in self.groups for site in group.sites]

    def make_calls(self) -> None:
        self.whole.make_calls()

    def workload(self, free: Arrays) -> tuple[Array, Array]:
        return self.log_densities(free)

    def draw(self, key: Array) -> tuple[Arrays, dict[str, Traits]]:
        spare = jax.random.normal(jax.random.fold_in(key, 1))
        free = self._kept(jax.tree.leaves(self.whole.draw(key)[0]), spare)
        return free, self._kept(self.traits, Traits(bounded=False, proper=True))

    def log_densities(self, free: Arrays) -> tuple[Array, Array]:
        if self.groups:
            log_prior, log_likelihood = self._summed_densities(free)
        else:
            watched = replace(self.whole, watcher=self.watcher) if self.on_host else self.whole
            log_prior, log_likelihood = watched.log_densities(self.joined(free))
        if _SPARE in free:
            log_prior += jax.scipy.stats.norm.logpdf(free[_SPARE])
        if self.is_sound is not None:
            log_likelihood = jnp.where(self.is_sound, log_likelihood, jnp.nan)
        return log_prior, log_likelihood

    def log_terms(self, free: Arrays) -> tuple[Array, Array]:
        return self.log_densities(free)

    def constrain(self, free: Arrays) -> PyTree:
        return self.whole.constrain(self._completed(free))

    def latent(self, free: Arrays) -> tuple[PyTree, Array]:
        return self.whole.latent(self._completed(free))

    def unconstrain(self, value: PyTree) -> Arrays:
        return self._kept(jax.tree.leaves(self.whole.unconstrain(value)), jnp.zeros(()))

    def frames(self, free: dict[str, Any]) -> dict[str, Frame]:
        if not isinstance(self.whole, Hierarchical):
            return {}
        first = [group.values(jnp.int32(0)) for group in self.groups]
        return self.whole.frames(self.joined(dict(collections.ChainMap(free, *first))))

    def around(self, whole: object) -> Self:
        """The same of another form of the user's model."""
        return replace(self, whole=whole)

    def joined(self, named: Arrays) -> PyTree:
        """The whole model's point, from all its sites by name."""
        return jax.tree.unflatten(self.layout.structure, [named[x] for x in self.layout.names])

    def _terms_at(self, free: Arrays) -> summing.TermsAt:
        def terms_at(values: Arrays) -> Terms:
            return self.whole.site_terms(self.joined({**free, **values}))

        return terms_at

    @jax.jit  # traced once for all its uses
    def _summed_densities(self, free: Arrays) -> tuple[Array, Array]:
        terms, groups = summing.in_every_run(self._terms_at(free), self.groups), self.groups
        varied = frozenset[Term]().union(*(group.terms for group in groups))
        fixed = {name: jnp.sum(x) for name, x in terms.items() if name not in varied}
        log_prior, log_likelihood = (
            sum((x for name, x in fixed.items() if name.in_prior == part), start=jnp.zeros(()))
            for part in (True, False)
        )
        total = summing.eliminated([x for name, x in terms.items() if name in varied], groups)[0]
        if all(name.site in self.summed for name in varied if name.in_prior):
            return log_prior, log_likelihood + total
        priors = [x for name, x in terms.items() if name in varied and name.in_prior]
        own = summing.eliminated(priors, groups)[0]
        return log_prior + own, log_likelihood + (total - own)

    def _completed(self, free: Arrays) -> PyTree:
        values = summing.drawn(key_of_digits(free), self._terms_at(free), self.groups)
        return self.joined({**free, **values})

    def _kept(self, leaves: Sequence[object], spare: object) -> dict[str, Any]:
        """In the order of the whole, so that both have the same position."""
        pairs = [x for x in zip(self.layout.names, leaves, strict=True) if x[0] not in self.summed]
        return collections.OrderedDict(pairs + [(_SPARE, spare)] * (not self.layout.dimension))


def whole_of(joint: Joint) -> Joint:
    """The model as the user gave it, from one that is reduced or folded too."""
    return getattr(joint, "whole", joint)


def with_powers(joint: Any, powers: PyTree) -> Joint:
    """A model, reduced or not, with a power for each term of its observed sites."""
    whole = cast(Any, whole_of(joint)).with_powers(powers)
    return joint.around(whole) if hasattr(joint, "around") else whole


def key_of_digits(free: PyTree) -> Array:
    """From the last digits of the reals, so that a particle draws the same at every call."""
    reals = jnp.concatenate([x.ravel() for x in jax.tree.leaves(free) if x.dtype.kind == "f"])
    digits = abs(jnp.frexp(reals)[0]) * 2.0 ** (jnp.finfo(reals.dtype).nmant + 1) % 2**24
    odd = np.random.default_rng(0).integers(2**31, size=reals.size, dtype=np.uint32) * 2 + 1
    word = jnp.sum(jnp.nan_to_num(digits).astype(jnp.uint32) * odd, dtype=jnp.uint32)
    return jax.random.fold_in(jax.random.key(0), word)
