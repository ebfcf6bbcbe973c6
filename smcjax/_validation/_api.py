"""`cross_validate`: the cheapest of three methods that is reliable, for each fold."""

import contextlib
import math

import jax
import numpy as np
from jax import Array

from .._api import Sampler
from .._backend import check, is_traced, on_the_cpu, warn
from .._models import FlatModel, Model, model_of, reduced, users_errors
from .._results import CrossValidation, Result, SamplingWarning, check_posterior, exporting
from ..estimators import by_bridge, by_smoothed_weights, standard_error
from ._bridging import Bridges, Estimate
from ._draws import Draws
from ._folds import fold_terms, folds_of

_LIGHT_TAIL, _USABLE_TAIL = 0.4, 0.6  # Pareto shapes
_LEAST_OVERLAP = 0.02  # of the posteriors with a fold and without it
_TOTAL_ERROR = 0.05  # that the bridges aim for together
_FINEST_ERROR, _ROUGHEST_ERROR = 0.004, 0.02  # of one of them


def cross_validate(
    key: Array, result: Result, groups: object = None, *, model: Model | None = None
) -> CrossValidation:
    """How well the model predicts each observation, or each group of them, from all the others.

    Each term is log p(left out | the rest). It comes from Pareto-smoothed weights where those are
    reliable, and otherwise from an SMC bridge to the posterior without that fold. If the bridge's
    chains do not mix, that posterior is fitted afresh. Pass several results to `smcjax.compare`.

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
        some = Draws(result, likelihood, 1).values
        some = jax.tree.map(lambda x: x[:: -(-len(x) // 16)], some)
        reading = exporting.read_ends(likelihood, some, with_terms=True)
        assert reading is not None
        if not reading.log_terms:
            raise ValueError("The model has only scalar factors, so it has nothing to leave out.")
        terms = jax.device_get(exporting.log_terms(likelihood, some, chunk_size=16)[0])
        self._folds = folds_of(reading, exporting.present_terms(likelihood, some, terms), groups)
        self._draws = Draws(result, likelihood, self._folds.labels.size)
        self._observed, self._spent = exporting.observed_in(reading), 0
        self._doubts = [] if result.trusted else [result.message]

    def run(self, key: Array) -> CrossValidation:
        folds, count = self._folds, self._folds.labels.size
        estimates, shapes, methods = [], np.zeros(count), np.full(count, "weights")
        doubtful: dict[int, tuple[np.ndarray, bool]] = {}
        for fold, (terms, has_wall) in enumerate(self._draws.terms(folds, self._model)):
            ratio = by_smoothed_weights(terms)
            estimates.append(Estimate(ratio.value, ratio.deviations[0], 0.0))
            shapes[fold] = ratio.reliability
            precise = estimates[-1].error < _ROUGHEST_ERROR
            if has_wall or not shapes[fold] < (_USABLE_TAIL if precise else _LIGHT_TAIL):
                doubtful[fold] = terms.copy(), has_wall

        bridges = self._bridges(sum(not has_wall for _, has_wall in doubtful.values()))
        goal = np.clip(_TOTAL_ERROR / math.sqrt(len(doubtful) or 1), _FINEST_ERROR, _ROUGHEST_ERROR)
        for fold, (terms, has_wall) in doubtful.items():
            own = jax.random.fold_in(key, fold)
            bridged = bridges.estimate(own, fold, terms, goal) if bridges and not has_wall else None
            estimates[fold] = bridged or self._refitted(own, fold, terms)
            methods[fold] = "bridge" if bridged else "refit"

        shared = standard_error(sum(x.deviations for x in estimates))
        return CrossValidation(
            pointwise=np.array([x.value for x in estimates]),
            pointwise_mcse=np.array([x.error for x in estimates]),
            elpd_mcse=math.sqrt(shared**2 + sum(x.variance for x in estimates)),
            labels=folds.labels,
            pareto_k=shapes,
            methods=methods,
            num_evaluations=self._spent
            + self._draws.num_evaluations
            + (bridges.num_evaluations if bridges else 0),
            message="\n".join(self._doubts),
            _present=folds.present,
            _observed=self._observed,
        )

    def _bridges(self, count: int) -> Bridges | None:
        if not count or (sampled := reduced(self._model)) is None:
            return None
        return Bridges(sampled, self._draws.points_of(sampled), self._folds, count)

    def _refitted(self, key: Array, fold: int, terms: np.ndarray) -> Estimate:
        """By a whole run without the fold: a bridge to it, or else the ratio of the evidences."""
        folds, old, blank = self._folds, self._result, np.zeros(len(terms))
        joint = self._model.joint.with_powers(folds.powers(fold, 0.0))  # type: ignore[attr-defined]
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
        ratio = by_bridge(terms, np.asarray(own).reshape(draws.num_blocks, -1), 1.0)
        bridged = Estimate(
            ratio.value, ratio.deviations[0], standard_error(ratio.deviations[1]) ** 2
        )
        variance = float(old.log_evidence_se**2 + new.log_evidence_se**2)
        by_evidence = Estimate(float(old.log_evidence) - float(new.log_evidence), blank, variance)
        overlaps = ratio.reliability > _LEAST_OVERLAP and not bridged.error > by_evidence.error
        return bridged if overlaps else by_evidence
