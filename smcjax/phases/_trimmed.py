"""A number of particles that whole chains do not make up."""

from dataclasses import replace

import jax
from jax import Array

from .._backend import log_softmax, pytree, random_uniforms, softmax, static, xp
from .._results import Result
from .._sampler import Earlier, Plan, State, Wrapper
from ..estimators import Errors
from ._thinning import thin


@pytree
class Trimmed(Wrapper):
    """The run has the next size that they do, and its result leaves out the few too many.

    As in a pool, the particles then follow each other chain by chain, and the differences between
    chains give the standard errors of means.
    """

    size: int = static()
    portable = True

    def options(self) -> dict[str, object]:
        return {"trimmed_to": self.size}

    def adopted(self, plan: Plan, key: Array, earlier: Earlier) -> State:
        return self.inner.adopted(plan, key, earlier)

    def finish(self, plan: Plan, state: State) -> Result:
        result = self.inner.finish(plan, state)
        final, order = result._final, xp.asarray(result._final.chain_order)
        places, log_copies = thin(random_uniforms(state.key, ()), result.weights[order], self.size)
        kept, chains = order[places], places // state.population.chain_length
        log_weights = log_softmax(final.log_weights[kept] + log_copies)
        final = replace(
            final,
            particles=final.particles.take(kept),
            log_weights=log_weights,
            errors=Errors.of_families(chains, final.errors.log_evidence_se**2),
            num_chains=self.size,
        )
        particles = jax.tree.map(lambda x: x[kept], result.particles)
        return replace(result, particles=particles, weights=softmax(log_weights), _final=final)
