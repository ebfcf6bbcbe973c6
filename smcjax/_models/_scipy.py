"""SciPy's distributions as priors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ._cube import OnCube, Transform
from ._quantiles import Quantiles

_PROBED_SHARES = np.array([1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-4])
_TOLERANCE = 1e-3  # of a converted log density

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
    family = getattr(frozen, "dist", frozen)
    counts = any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)
    own = None if on_host else _as_numpyro(frozen)
    if own is not None and _agrees(own, frozen, counts, middle.shape):
        return own
    if counts:
        whole = np.all(np.append(getattr(family, "xk", 0), middle) % 1 == 0)
        values = functools.partial(_whole, quantile) if whole else quantile
        cube = OnCube(values, middle.shape)
        return Transform(cube, middle.shape, (False,), cube.reach)
    wraps = getattr(family, "name", "") == "vonmises"
    quantiles = Quantiles(frozen, middle, wraps)
    return Transform(quantiles, middle.shape, (wraps,), None, quantiles.inverse, frozen.logpdf)


def _agrees(own: dist.Distribution, frozen: Any, counts: bool, shape: tuple[int, ...]) -> bool:
    """NumPyro's formula can lose its digits, as for a far truncation or a huge shape."""
    values = frozen.ppf(np.multiply.outer(_PROBED_SHARES, np.ones(shape)))
    wanted = frozen.logpmf(values) if counts else frozen.logpdf(values)
    with jax.ensure_compile_time_eval():
        found = np.asarray(_log_prob(own, values.astype(int) if counts else values))
    # A quantile that rounds to a bound has no mass that a run could resolve.
    inside = counts | ~np.isclose(values, np.array(frozen.support())[:, None], 1e-3, 1e-30).any(0)
    return bool(inside.any() and np.isclose(found, wanted, 1e-5, _TOLERANCE)[inside].all())


@jax.jit
def _log_prob(own: dist.Distribution, values: Array) -> Array:
    return own.log_prob(values)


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
