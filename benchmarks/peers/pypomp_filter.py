"""pypomp's filter, on its own model of cholera in Dhaka. It needs Python 3.12."""

import jax

from benchmarks.harness import Contender, required


def contender(size: int) -> Contender:
    """It gives the log-likelihood."""
    model = required("pypomp").models.dhaka()

    def run(key: jax.Array) -> float:
        model.pfilter(size, key=key)
        return model.results_history[-1].logLiks.item()

    return Contender.eager("pypomp", run)
