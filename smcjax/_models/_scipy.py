"""SciPy's distributions as priors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special

from ._cube import OnCube, Transform

# Each takes SciPy's shape parameters, and gives the law whose location is 0 and scale is 1.
_STANDARD: dict[str, Callable[..., dist.Distribution]] = {
    "beta": dist.Beta,
    "cauchy": dist.Cauchy,
    "chi2": dist.Chi2,
    "expon": dist.Exponential,
    "gamma": dist.Gamma,
    "gumbel_r": dist.Gumbel,
    "halfcauchy": dist.HalfCauchy,
    "halfnorm": dist.HalfNormal,
    "invgamma": dist.InverseGamma,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "lognorm": lambda s: dist.LogNormal(0.0, s),
    "loguniform": dist.LogUniform,
    "norm": dist.Normal,
    "pareto": lambda b: dist.Pareto(1.0, b),
    "reciprocal": dist.LogUniform,
    "t": dist.StudentT,
    "truncnorm": lambda a, b: dist.TruncatedNormal(low=_finite(a), high=_finite(b)),
    "uniform": dist.Uniform,
    "weibull_min": lambda c: dist.Weibull(1.0, c),
}
_COUNTS: dict[str, Callable[..., dist.Distribution]] = {
    "bernoulli": dist.Bernoulli,
    "binom": lambda n, p: dist.Binomial(n.astype(int), p),
    "poisson": dist.Poisson,
    "randint": lambda low, high: dist.DiscreteUniform(low.astype(int), high.astype(int) - 1),
}
_WITH_LOCATION = {"cauchy", "gumbel_r", "laplace", "logistic", "norm", "t"}
_MULTIVARIATE: dict[str, Callable[[Any], dist.Distribution]] = {
    "dirichlet_frozen": lambda x: dist.Dirichlet(x.alpha.astype(float)),
    "multivariate_normal_frozen": lambda x: dist.MultivariateNormal(x.mean, x.cov),
    "multivariate_t_frozen": lambda x: dist.MultivariateStudentT(
        float(x.df), x.loc, np.linalg.cholesky(x.shape)
    ),
}


def is_scipy(node: object) -> bool:
    """Whether it is one of SciPy's distributions, or a user's subclass of one."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(node).__mro__)


def from_scipy(name: str, frozen: Any, on_host: bool) -> dist.Distribution | Transform:
    """NumPyro's distribution, which has gradients, or else the quantile function on the host.

    A likelihood on the host needs no gradient, and gains the quantiles' 64 bits.
    """
    if multivariate := _MULTIVARIATE.get(type(frozen).__name__):
        return multivariate(frozen)
    if hasattr(frozen, "freeze"):
        raise TypeError(
            f"The prior of {name!r} is not frozen; call it, as in scipy.stats.norm(0, 1)."
        )
    quantile = getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)
    if quantile is None:
        raise TypeError(
            f"The prior of {name!r}, a {type(frozen).__name__}, has no quantile function. Use "
            "NumPyro's distribution, or smcjax.prior_transform."
        )
    middle = np.asarray(quantile(0.5))
    if not np.isfinite(middle).all():
        raise ValueError(f"The prior of {name!r} has no finite median; check its parameters.")
    if not on_host and (own := _as_numpyro(frozen)) is not None:
        return own
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "pmf") and not hasattr(family, "pdf"):
        whole = np.all(np.append(getattr(family, "xk", 0), middle) % 1 == 0)
        values = functools.partial(_whole, quantile) if whole else quantile
        return Transform(OnCube(values, middle.shape), (False,))
    inverse = functools.partial(_logits, frozen.cdf)
    wraps = getattr(family, "name", "") == "vonmises"
    return Transform(OnCube(quantile, middle.shape), (wraps,), inverse, frozen.logpdf)


def _as_numpyro(frozen: Any) -> dist.Distribution | None:
    family = getattr(frozen, "dist", None)
    if family is None or not type(family).__module__.startswith("scipy.stats._"):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = np.broadcast_arrays(*(np.asarray(given[x], float) for x in names))
    if family.name in _COUNTS and not loc.any():
        return _COUNTS[family.name](*shapes)
    if family.name not in _STANDARD or any(np.isinf(x).any() != np.isinf(x).all() for x in shapes):
        return None
    if family.name in _WITH_LOCATION:
        return _STANDARD[family.name](*shapes, loc, scale)
    standard = _STANDARD[family.name](*shapes).expand(loc.shape)
    affine = dist.transforms.AffineTransform(loc, scale, standard.support)
    return dist.TransformedDistribution(standard, affine)


def _finite(bound: np.ndarray) -> np.ndarray | None:
    return bound if np.isfinite(bound).all() else None


def _whole(quantile: Callable[[np.ndarray], np.ndarray], shares: np.ndarray) -> np.ndarray:
    return quantile(shares).astype(np.int64)


def _logits(cdf: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    return special.logit(cdf(values))
