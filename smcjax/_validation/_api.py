"""`cross_validate`: the cheapest of four methods that is reliable, for each fold."""

import contextlib
import math

import jax
import numpy as np
from jax import Array

from .._api import Sampler
from .._backend import check, is_traced, on_the_cpu, to_numpy, warn
from .._models import FlatModel, Model, model_of, reduced, users_errors, with_powers
from .._results import (
    CrossValidation,
    Result,
    SamplingWarning,
    check_posterior,
    evenly_spaced,
    exporting,
)
from ..estimators import standard_error
from ._bridging import Bridges
from ._draws import Draws
from ._folds import data_by_fold, fold_terms, folds_of
from ._posteriors import Estimate, Posteriors
from ._probes import Probes
from ._shifting import Shifts

_TOTAL_ERROR = 0.05  # that the bridges aim for together
_FINEST_ERROR, _ROUGHEST_ERROR = 0.0125, 0.02  # of one of them


def cross_validate(
    key: Array, result: Result, groups: object = None, *, model: Model | None = None
) -> CrossValidation:
    """How well the model predicts each observation, or each group of them, from all the others.

    Each term is log p(left out | the rest), if the observations are independent given the
    parameters. It comes from Pareto-smoothed weights where those are reliable, and otherwise from
    an SMC bridge to the posterior without that fold, or from a new fit. Pass several results to
    `smcjax.compare`.

    Args:
        key: A JAX random key of either style.
        result: A finished run, of a model with a log-likelihood for each observation.
        groups: A label for each observation, or for each row of them. Those with one label are
            left out together, so K labels give K folds. By default each is left out alone.
        model: The run's model, if the result was loaded, or came from `jit` or `vmap`.

    Example:
        >>> import jax, jax.numpy as jnp, numpyro.distributions as dist, smcjax
        >>> y = jnp.array([0.5, 1.0, 2.0])
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(y))
        >>> result = smcjax.sample(jax.random.key(0), model)
        >>> print(f"{smcjax.cross_validate(jax.random.key(1), result).elpd:.1f}")
        -4.1
    """
    key, model = check.key(key), _checked(key, result, model)
    is_wide = result._is_wide or result.log_evidence.dtype != result.weights.dtype
    precision = jax.enable_x64() if is_wide else contextlib.nullcontext()
    with users_errors(), precision, on_the_cpu(model._joint.on_host):
        found = _Validation(result, model, groups).run(key)
    if found.message:
        warn(found.message, SamplingWarning)
    return found


def _checked(key: Array, result: Result, model: Model | None) -> Model:
    check.instance("result", result, Result, "smcjax.sample(key, model)")
    if is_traced(key):
        raise TypeError("cross_validate cannot be traced; use it outside jit and vmap.")
    result._check_readable("cross_validate")
    check_posterior(result)
    if not (result._at_posterior and result._has_seen_all):
        raise ValueError(
            "cross_validate needs the posterior given all of the model's observations, but this "
            "run ended at another temperature or level, or saw only the first of them."
        )
    if (model := result._model("cross_validate", model))._joint.likelihood is None:
        raise ValueError(
            "cross_validate needs an exact log-likelihood for each observation. Let "
            "log_likelihood return the vector of them, and not their sum."
        )
    return model


class _Validation:
    def __init__(self, result: Result, model: Model, groups: object) -> None:
        likelihood = model._joint.likelihood
        assert likelihood is not None
        self._result, self._likelihood = result, likelihood
        self._model = FlatModel.of(model._joint, result._chunk_size)
        drawn = evenly_spaced(to_numpy(result.weights), 2)
        some = jax.tree.map(lambda x: to_numpy(x)[drawn], result.particles)
        reading = exporting.read_ends(likelihood, some, with_terms=True)
        assert reading is not None
        if not reading.log_terms:
            raise ValueError("The model has only scalar factors, so it has nothing to leave out.")
        present = exporting.present_terms(likelihood, some, reading.log_terms)
        self._folds = folds_of(reading, present, groups)
        self._draws = Draws(result, likelihood, self._folds.labels.size)
        self._observed, self._spent = exporting.observed_in(reading), 0
        self._doubts = [] if result.trusted else [result.message]
        self._found: dict[int, tuple[Estimate, str]] = {}  # with the method

    def run(self, key: Array) -> CrossValidation:
        draws, shapes, posteriors = self._draws, [], None
        if (model := reduced(self._model)) is not None:
            posteriors = Posteriors(model, self._folds, draws.points_of(model), draws.num_blocks)
        probes = Probes.of(key, self._model, draws.points_of(self._model), posteriors)
        doubtful: dict[int, np.ndarray] = {}  # with their terms at the draws
        hiding: dict[int, np.ndarray] = {}
        for fold, (terms, hides) in enumerate(draws.terms(self._folds, probes)):
            estimate, shape = Estimate.weighted(terms)
            shapes.append(shape)
            if hides or not estimate.error < _TOTAL_ERROR:
                (hiding if hides else doubtful)[fold] = terms.copy()
            else:
                self._found[fold] = estimate, "weights"
        if posteriors is not None:
            self._bridge(key, posteriors, doubtful)
            self._spent += posteriors.num_evaluations
        for fold, terms in (doubtful | hiding).items():
            if fold not in self._found:
                self._found[fold] = (
                    self._refitted(jax.random.fold_in(key, fold), fold, terms),
                    "refit",
                )

        estimates, methods = zip(*(self._found[x] for x in range(len(shapes))), strict=True)
        shared = standard_error(np.sum([x.deviations for x in estimates], axis=0))
        return CrossValidation(
            pointwise=np.array([x.value for x in estimates]),
            pointwise_mcse=np.array([x.error for x in estimates]),
            elpd_mcse=math.sqrt(shared**2 + sum(x.variance for x in estimates)),
            labels=self._folds.labels,
            sites=self._folds.sites,
            pareto_k=np.array(shapes),
            methods=np.array(methods),
            num_evaluations=self._spent + self._draws.num_evaluations,
            message="\n".join(self._doubts),
            _present=self._folds.present,
            _observed=self._observed,
            _data_sums=data_by_fold(self._folds, self._observed.values),
        )

    def _bridge(self, key: Array, posteriors: Posteriors, terms: dict[int, np.ndarray]) -> None:
        """Settle what folds it can by shifted weights, and then by SMC."""
        found = self._found
        goal = np.clip(_TOTAL_ERROR / math.sqrt(len(terms) or 1), _FINEST_ERROR, _ROUGHEST_ERROR)
        if terms and posteriors.whole.model.with_gradient:
            shifted = Shifts(posteriors).estimates(terms, goal)
            found |= {fold: (x, "shift") for fold, x in shifted.items()}
        if left := [fold for fold in terms if fold not in found]:
            bridges = Bridges(key, posteriors, len(left))
            bearable = 2 * np.fmax(goal, float(self._result.log_evidence_se))  # a refit's error
            for fold in left:
                own = jax.random.fold_in(key, fold)
                if bridged := bridges.estimate(own, fold, terms[fold], goal, bearable):
                    found[fold] = bridged, "bridge"

    def _refitted(self, key: Array, fold: int, terms: np.ndarray) -> Estimate:
        """By a whole run without the fold: a bridge to it, or else the ratio of the evidences."""
        folds, old, blank = self._folds, self._result, np.zeros(len(terms))
        joint = with_powers(self._model.joint, folds.powers(fold, 0.0))
        new = Sampler(model_of(joint), progress=False)._run(key, lambda result: result)
        self._spent += int(new.num_evaluations)
        if not new.trusted:
            self._doubts.append(f"Without the fold {folds.labels[fold].tolist()!r}: {new.message}")
        if not new._has_posterior:
            return Estimate(np.nan, blank, np.nan)
        draws = Draws(new, self._likelihood, 1)
        indices = {name: x - fold for name, x in folds.indices.items()}
        own = fold_terms(
            self._likelihood, indices, draws.values, count=1, chunk_size=new._chunk_size
        )
        self._spent += draws.size
        bridged = Estimate.bridged(terms, np.asarray(own).reshape(draws.num_blocks, -1))
        variance = float(old.log_evidence_se**2 + new.log_evidence_se**2)
        by_evidence = Estimate(float(old.log_evidence) - float(new.log_evidence), blank, variance)
        return by_evidence if by_evidence.error < bridged.error else bridged
