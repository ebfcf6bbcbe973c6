"""SMC^2: the static sampler on a filter's likelihood, with a filter that is quiet enough."""

from dataclasses import replace
from typing import Any

import jax
from jax import Array

from .. import paths
from .._api import Sampler
from .._backend import check
from .._core import Flag, Point, flags_of, systematic
from .._models import Model, layout_of, model_of
from .._results import Result, reported
from ._filter_choice import NUM_PROBES, chosen_filter
from ._origins import with_model
from ._parameters import FilterChoice, likelihood_of
from ._series import at

_PARTICLES = 4000
_MOST_SECONDS = 0.005  # for one filter, of which a run takes tens of thousands
_FOR_ONE_RUN = "checkpoint", "max_seconds", "max_evaluations"


def smc2(key: Array, model: Model, num_particles: int | None = None, **options: Any) -> Result:
    """Waste-free SMC^2: the posterior and the evidence, also after each observation.

    It is `smcjax.sample` with data tempering. Each particle carries a filter, which takes one step
    for a new observation, and is run again from the start only for a proposal. Unless the model
    names its particles, an eager call with no checkpoint or budget repeats the run with better
    filters, until one is quiet throughout the posterior.

    Args:
        key: A JAX random key of either style.
        model: From `parameter_model`.
        num_particles: The whole population of parameters: 4,000, or that of `start`.
        **options: Those of `smcjax.Sampler`. With `start=earlier` it goes on from that result and
            its filters, for a model that holds the old observations followed by the new.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> def model_at(shift):
        ...     return ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x + shift))
        >>> model = ssm.parameter_model(Normal(), model_at, [0.3, 1.2, 0.8])
        >>> ssm.smc2(jax.random.key(0), model).batches.num_observations.tolist()
        [1, 2, 3]
    """
    joint, key = likelihood_of(model), check.key(key)
    options = {"path": paths.data_tempering()} | options
    is_whole = not isinstance(options["path"], paths.DataTempering)
    if not isinstance(earlier := options.get("start"), Result):
        num_particles = _PARTICLES if num_particles is None else num_particles
    elif joint.open_to_choice and (estimates := earlier._final.estimates):
        joint = joint.using(estimates.settings)
    if isinstance(earlier, Result) or any(options.get(x) is not None for x in _FOR_ONE_RUN):
        joint = replace(joint, open_to_choice=False)

    def sampled(choice: FilterChoice) -> tuple[Result, Point]:
        sampler = Sampler(model_of(joint.using(choice)), num_particles, **options)
        result = sampler._run(key, lambda untold: untold)
        places = systematic(jax.random.fold_in(key, 2), result.weights, NUM_PROBES)
        return result, at(result._final.particles.point, (..., places))

    count = None if is_whole else options["path"].last(layout_of(joint))
    result, _, trial = chosen_filter(
        jax.random.fold_in(key, 1), joint, sampled, count, _MOST_SECONDS
    )
    # NaN weights far out in the prior say nothing of the posterior.
    harmless = flags_of((result.ok & ~trial.met_nan, Flag.NAN_LIKELIHOOD))
    flags = result.flags & ~harmless | result.ok * trial.flags
    return reported(with_model(replace(result, flags=flags), model))
