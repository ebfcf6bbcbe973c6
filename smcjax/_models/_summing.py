"""Sum out integer sites whose entries are independent given the rest, or form Markov chains.

One run of the model with every entry of a site at the value k gives each entry's terms at k. A
chain takes one value at its even steps and another at its odd ones, so K^2 runs give every
transition. The model is only ever called with values of the shapes that it draws, so unlike
NumPyro's enumeration this needs no function that broadcasts.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._joint import Site, Term, Terms

Arrays = dict[str, Array]
TermsAt = Callable[[Arrays], Terms]  # given the values of the summed sites


class Group(NamedTuple):
    """Sites of one shape that are summed together. An entry's state is a value of each."""

    sites: tuple[Site, ...]
    lows: tuple[int, ...]
    sizes: tuple[int, ...]
    chained: bool  # along the first axis
    terms: frozenset[Term]  # that depend on them

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sites[0].shape

    @property
    def num_states(self) -> int:
        return math.prod(self.sizes)

    @property
    def num_runs(self) -> int:
        return self.num_states ** (1 + self.chained)

    def values(self, states: Array) -> Arrays:
        """Those of the sites."""
        digits = jnp.unravel_index(jnp.broadcast_to(states, self.shape), self.sizes)
        triples = zip(self.sites, self.lows, digits, strict=True)
        return {site.name: (low + x).astype(site.integer_type) for site, low, x in triples}

    def states_in(self, run: Array) -> Array:
        """Those of all entries, in the run with this number."""
        if not self.chained:
            return jnp.broadcast_to(run, self.shape)
        even, odd = jnp.divmod(run, self.num_states)
        return jnp.broadcast_to(jnp.where(self._is_odd, odd, even), self.shape)

    def run_of(self, states: Array) -> Array:
        """For each entry, a run in which it has this state, and so has the step before it."""
        if not self.chained:
            return states
        before, count = jnp.roll(states, 1, axis=0).at[0].set(0), self.num_states
        return jnp.where(self._is_odd, before * count + states, states * count + before)

    def axes_in(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """Those of a term that stand for its own long ones: as they broadcast, or else by size."""
        own = [axis for axis, size in enumerate(self.shape) if size > 1]
        shift = len(shape) - len(self.shape)
        broadcast = tuple(0 if self.chained and not axis else axis + shift for axis in own)
        sizes, choices = [self.shape[x] for x in own], range(len(shape))
        found = [
            axes
            for axes in itertools.combinations(choices, len(own))
            if [shape[x] for x in axes] == sizes
        ]
        return broadcast if broadcast in found else next(iter(found), None)

    def by_entry(self, term: Array, num_leading: int) -> Array:
        """The sums of a term's entries that belong to each of its own."""
        leading, shape = term.shape[:num_leading], term.shape[num_leading:]
        kept = self.axes_in(shape) or ()
        others = [num_leading + axis for axis in range(len(shape)) if axis not in kept]
        return jnp.sum(term, others).reshape(*leading, *self.shape)

    def summed(self, table: Array, num_others: int) -> Array:
        """From a table by its own run, the runs of so many other groups, and the entry."""
        if not self.chained:
            return _log_sum(table)
        return _log_sum(_filtered(self._transitions(table, num_others))[-1])

    def drawn(self, key: Array, table: Array) -> Array:
        """The state of each entry, from a table by run and entry."""
        noise = jax.random.gumbel(key, (self.shape[0], self.num_states, *self.shape[1:]))
        if not self.chained:
            return jnp.argmax(jnp.moveaxis(table, 0, 1) + noise, axis=1)
        transitions = self._transitions(table, 0)

        def earlier(onward: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            state = jnp.argmax(step[0] + onward, axis=0)
            return jnp.take_along_axis(step[1], state[None, None], axis=1)[:, 0], state

        steps = _filtered(transitions) + noise, transitions
        return jax.lax.scan(earlier, jnp.zeros_like(noise[0]), steps, reverse=True)[1]

    @property
    def _is_odd(self) -> np.ndarray:
        return np.arange(self.shape[0]).reshape(-1, *[1] * (len(self.shape) - 1)) % 2 == 1

    def _transitions(self, table: Array, num_others: int) -> Array:
        """By step, state before, state after, and the other axes."""
        pairs = table.reshape(self.num_states, self.num_states, *table.shape[1:])
        return jnp.moveaxis(
            jnp.where(self._is_odd, pairs, jnp.swapaxes(pairs, 0, 1)), 2 + num_others, 0
        )


def in_every_run(terms_at: TermsAt, groups: Sequence[Group]) -> Terms:
    """Each term with a first axis for each group, of length 1 if it does not depend on that."""
    if not groups:
        return terms_at({})
    first = groups[0]

    def in_run(run: Array) -> tuple[Terms, Terms]:
        given = first.values(first.states_in(run))
        terms = in_every_run(lambda others: terms_at(given | others), groups[1:])
        return {x: terms.pop(x) for x in first.terms if x in terms}, terms

    varied, fixed = jax.vmap(in_run, out_axes=(0, None))(jnp.arange(first.num_runs))
    return varied | {name: x[None] for name, x in fixed.items()}


def eliminated(terms: Sequence[Array], groups: Sequence[Group]) -> tuple[Array, Array]:
    """Sum over one group after another. It gives the log of the total, and the last one's table."""
    table = jnp.zeros(())
    for count, group in zip(range(len(groups), 0, -1), groups, strict=True):
        own = [group.by_entry(x, count) for x in terms if len(x) > 1]
        table = functools.reduce(jnp.add, own)
        terms = [group.summed(table, count - 1), *(x[0] for x in terms if len(x) == 1)]
    return sum(map(jnp.sum, terms), start=jnp.zeros(())), table


def drawn(key: Array, terms_at: TermsAt, groups: Sequence[Group]) -> Arrays:
    """The sites' values given everything else: the last group first, and the others given that."""
    if not groups:
        return {}
    last, (own, rest) = groups[-1], jax.random.split(key)
    table = eliminated(list(in_every_run(terms_at, groups).values()), groups)[1]
    given = last.values(last.drawn(own, table))
    return given | drawn(rest, lambda others: terms_at(given | others), groups[:-1])


def _filtered(transitions: Array) -> Array:
    """The forward algorithm: for each step and state, the log mass of the paths that end there."""

    def onward(masses: Array, step: Array) -> tuple[Array, Array]:
        return (new := _log_sum(masses[:, None] + step)), new

    # The first step does not depend on a state before it.
    first = jnp.full_like(transitions[0, 0], -jnp.inf).at[0].set(0)
    return jax.lax.scan(onward, first, transitions)[1]


def _log_sum(terms: Array) -> Array:
    """Over the first axis. A sum of impossible states has the gradient 0, and not NaN."""
    top = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    possible = top != -jnp.inf
    total = jnp.sum(jnp.exp(terms - jnp.where(possible, top, 0)), axis=0)
    return jnp.where(top == jnp.inf, top, top + jnp.log(jnp.where(possible, total, 1)))
