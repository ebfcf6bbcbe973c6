"""Each family of distributions once, in NumPyro's terms and in SciPy's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import stats

_FAMILIES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "bernoulli": (dist.Bernoulli, stats.bernoulli),
    "beta": (dist.Beta, stats.beta),
    "binomial": (dist.Binomial, stats.binom),
    "cauchy": (dist.Cauchy, stats.cauchy),
    "chi2": (dist.Chi2, stats.chi2),
    "dirichlet": (dist.Dirichlet, stats.dirichlet),
    "exponential": (lambda mean: dist.Exponential(1 / mean), lambda mean: stats.expon(0, mean)),
    "gamma": (lambda a, scale: dist.Gamma(a, 1 / scale), lambda a, scale: stats.gamma(a, 0, scale)),
    "gumbel": (dist.Gumbel, stats.gumbel_r),
    "half_cauchy": (dist.HalfCauchy, lambda scale: stats.halfcauchy(0, scale)),
    "half_normal": (dist.HalfNormal, lambda scale: stats.halfnorm(0, scale)),
    "inverse_gamma": (dist.InverseGamma, lambda a, scale: stats.invgamma(a, 0, scale)),
    "laplace": (dist.Laplace, stats.laplace),
    "logistic": (dist.Logistic, stats.logistic),
    "log_normal": (dist.LogNormal, lambda mean, sd: stats.lognorm(sd, 0, np.exp(mean))),
    "log_uniform": (dist.LogUniform, stats.loguniform),
    "multinomial": (dist.Multinomial, stats.multinomial),
    "negative_binomial": (dist.NegativeBinomial2, lambda mean, r: stats.nbinom(r, r / (r + mean))),
    "normal": (dist.Normal, stats.norm),
    "pareto": (dist.Pareto, lambda scale, a: stats.pareto(a, 0, scale)),
    "poisson": (dist.Poisson, stats.poisson),
    "student_t": (dist.StudentT, stats.t),
    "truncated_normal": (
        lambda mean, sd, low, high: dist.TruncatedNormal(mean, sd, low=low, high=high),
        lambda mean, sd, low, high: stats.truncnorm(
            (low - mean) / sd, (high - mean) / sd, mean, sd
        ),
    ),
    "uniform": (dist.Uniform, lambda low, high: stats.uniform(low, high - low)),
    "weibull": (dist.Weibull, lambda scale, c: stats.weibull_min(c, 0, scale)),
}


class Law(NamedTuple):
    """A family with its parameters. The family "flat" takes a shape, and only NumPyro has it."""

    family: str
    parameters: tuple[Any, ...]

    def numpyro(self) -> Any:
        if self.family == "flat":
            return dist.ImproperUniform(dist.constraints.real, (), self.parameters)
        return _FAMILIES[self.family][0](*self.parameters)

    def scipy(self) -> Any:
        if self.family == "flat":
            return self.numpyro()
        return _FAMILIES[self.family][1](*self.parameters)

    def __str__(self) -> str:
        shown = (f"{x:.3g}" if np.ndim(x) == 0 else f"[{np.size(x)}]" for x in self.parameters)
        return f"{self.family}({', '.join(shown)})"


def law(family: str, *parameters: Any) -> Law:
    return Law(family, parameters)


class Data(NamedTuple):
    """Observations, and what was done to them."""

    values: np.ndarray
    low: float | None = None  # none below it could be seen
    censored: np.ndarray | None = None  # these are known only to be exceeded
    present: np.ndarray | None = None  # the others are missing

    def numpyro(self, given: Law) -> Any:
        """Their distribution."""
        own = given.numpyro()
        if self.low is not None:
            own = dist.TruncatedDistribution(own, low=self.low)
        if self.censored is not None:
            own = dist.RightCensoredDistribution(own, self.censored)
        return own if self.present is None else own.mask(self.present)

    @np.errstate(all="ignore")
    def log_likelihood(self, given: Law) -> np.ndarray:
        """By SciPy, summed over the last axis."""
        own = given.scipy()
        terms = (own.logpmf if _counts(own) else own.logpdf)(self.values)
        if self.low is not None:
            terms = terms - own.logsf(self.low)
        if self.censored is not None:
            terms = np.where(self.censored, own.logsf(self.values), terms)
        return np.sum(terms, axis=-1, where=True if self.present is None else self.present)


def _counts(frozen: Any) -> bool:
    return hasattr(getattr(frozen, "dist", frozen), "logpmf")
