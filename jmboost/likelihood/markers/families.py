"""The distributions of a marker, given its linear predictor eta.

A family is all that the likelihood knows of a kind of marker. To add one, subclass ``Family`` and list it in
``FAMILIES`` and ``FamilyName``.

In every method ``parameter`` is the marker's dispersion parameter, as it stands in theta.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy import special

from ..._types import FloatArray, Mask

FamilyName = Literal["gaussian", "binomial", "poisson", "negativebinomial"]

# For E f(eta) under a normal eta. With 16 points the logistic is right to 1e-4 up to a standard deviation of 3.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

# The logistic function is sum weight Phi(scale eta), to 1e-8 (Monahan and Stefanski, 1992).
_PROBIT_WEIGHTS = (
    0.003246343,
    0.051517477,
    0.195077913,
    0.315569824,
    0.274149576,
    0.131076881,
    0.027912419,
    0.001449567,
)
_PROBIT_SCALES = (
    1.365340806,
    1.059523971,
    0.830791314,
    0.650732167,
    0.508135425,
    0.396313345,
    0.308904252,
    0.238212616,
)


class Derivatives(NamedTuple):
    """A log density f, with f' and -f'' in the linear predictor."""

    value: FloatArray
    slope: FloatArray
    curvature: FloatArray


class DispersionDerivatives(NamedTuple):
    """The derivative of a log density in the dispersion parameter, and minus its second derivatives."""

    score: FloatArray
    information: FloatArray
    cross: FloatArray  # with the linear predictor


def capped_exp(x: FloatArray) -> FloatArray:
    """exp, in place. A rate of exp(100) already makes a likelihood 0, and its products stay finite."""
    return np.exp(np.minimum(x, 100.0, out=x), out=x)


def _softplus(x: FloatArray) -> FloatArray:
    """log(1 + exp(x))"""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _normal_points(mean: FloatArray, variance: FloatArray) -> FloatArray:
    return mean[..., None] + np.sqrt(variance)[..., None] * _POINTS


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    link_name: ClassVar[str]  # as statsmodels calls it
    ratio: ClassVar[str] = ""  # what exp(coefficient) is called
    values: ClassVar[str] = "numbers"  # the values that it can take, in words
    is_normal: ClassVar[bool] = False  # such a marker is integrated in closed form, and needs no derivatives
    has_dispersion: ClassVar[bool] = False
    first_parameter: ClassVar[float] = 0.0  # where the optimisers start, on standardised data
    least_parameter: ClassVar[float] = -np.inf

    def is_valid(self, y: FloatArray) -> Mask:
        """Which finite values the family can take."""
        raise NotImplementedError

    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""
        raise NotImplementedError

    def link(self, mean: FloatArray) -> FloatArray:
        raise NotImplementedError

    def first_intercept(self, y: FloatArray, offset: FloatArray | float) -> float:
        """Where the optimisers start, from the observed values."""
        raise NotImplementedError

    def log_density(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        raise NotImplementedError

    def derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> Derivatives:
        raise NotImplementedError

    def cdf(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        """P(Y <= y). For the discrete families y is whole, and may be -1."""
        raise NotImplementedError

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        """Random values. ``dispersion`` is on the scale that is reported."""
        raise NotImplementedError

    def dispersion(self, parameter: float) -> float:
        """The dispersion that is reported; 1 for a family without one."""
        return 1.0

    def dispersion_derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> DispersionDerivatives:
        raise NotImplementedError

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """E y for eta ~ N(mean, variance)."""
        raise NotImplementedError

    def expected(self, y: FloatArray, mean: FloatArray, variance: FloatArray, parameter: float) -> Derivatives:
        """E f, E f' and -E f'' for eta ~ N(mean, variance)."""
        at_points = self.derivatives(y[..., None], _normal_points(mean, variance), parameter)
        return Derivatives(*(values @ _WEIGHTS for values in at_points))

    def expected_dispersion(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, parameter: float
    ) -> DispersionDerivatives:
        at_points = self.dispersion_derivatives(y[..., None], _normal_points(mean, variance), parameter)
        return DispersionDerivatives(*(values @ _WEIGHTS for values in at_points))


class Gaussian(Family):
    """y ~ N(eta, sigma2), with the parameter log sigma2."""

    name = "gaussian"
    link_name = "identity"
    is_normal = True
    has_dispersion = True
    first_parameter = float(np.log(0.3))
    least_parameter = float(np.log(1e-8))

    def is_valid(self, y: FloatArray) -> Mask:
        return np.isfinite(y)

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mean: FloatArray) -> FloatArray:
        return mean

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return mean

    def first_intercept(self, y: FloatArray, offset: FloatArray | float) -> float:
        return 0.0

    def cdf(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        return special.ndtr((y - eta) * np.exp(-parameter / 2))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return eta + np.sqrt(dispersion) * rng.standard_normal(eta.shape)

    def dispersion(self, parameter: float) -> float:
        return float(np.exp(parameter))


class Binomial(Family):
    """P(y = 1) = 1 / (1 + exp(-eta))."""

    name = "binomial"
    link_name = "logit"
    ratio = "odds ratio"
    values = "0 and 1"

    def is_valid(self, y: FloatArray) -> Mask:
        return (y == 0) | (y == 1)

    def mean(self, eta: FloatArray) -> FloatArray:
        return special.expit(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        return special.logit(np.clip(mean, 1e-300, 1 - 1e-16))

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """E Phi(s eta) = Phi(s mean / sqrt(1 + s^2 variance)) holds however wide eta is."""
        terms = (
            weight * special.ndtr(mean / np.sqrt(scale**-2 + variance))
            for weight, scale in zip(_PROBIT_WEIGHTS, _PROBIT_SCALES, strict=True)
        )
        return np.minimum(sum(terms), 1.0)

    def first_intercept(self, y: FloatArray, offset: FloatArray | float) -> float:
        return float(special.logit((y.sum() + 0.5) / (len(y) + 1)) - np.mean(offset))

    def log_density(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        return -np.log1p(capped_exp((1 - 2 * y) * eta))

    def derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> Derivatives:
        sign = 2 * y - 1
        odds_against = capped_exp(-sign * eta)  # of the value that was seen
        chance = 1 / (1 + odds_against)
        against = odds_against * chance
        return Derivatives(np.log(chance), sign * against, chance * against)

    def cdf(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        return np.where(y < 0, 0.0, np.where(y < 1, special.expit(-eta), 1.0))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return (rng.random(eta.shape) < self.mean(eta)).astype(float)


class Poisson(Family):
    """Counts of mean exp(eta)."""

    name = "poisson"
    link_name = "log"
    ratio = "rate ratio"
    values = "whole numbers of 0 or more"

    def is_valid(self, y: FloatArray) -> Mask:
        return (y >= 0) & (y == np.round(y))

    def mean(self, eta: FloatArray) -> FloatArray:
        return capped_exp(eta.copy())

    def link(self, mean: FloatArray) -> FloatArray:
        return np.log(np.maximum(mean, 1e-300))

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return capped_exp(mean + variance / 2)

    def first_intercept(self, y: FloatArray, offset: FloatArray | float) -> float:
        return float(np.mean(np.log(y + 0.5) - offset)) if len(y) else 0.0

    def log_density(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        return y * eta - self.mean(eta) - special.gammaln(y + 1)

    def derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> Derivatives:
        rate = self.mean(eta)
        return Derivatives(y * eta - rate - special.gammaln(y + 1), y - rate, rate)

    def expected(self, y: FloatArray, mean: FloatArray, variance: FloatArray, parameter: float) -> Derivatives:
        rate = self.expected_mean(mean, variance)
        return Derivatives(y * mean - rate - special.gammaln(y + 1), y - rate, rate)

    def cdf(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        return np.where(y < 0, 0.0, special.pdtr(np.maximum(y, 0), self.mean(eta)))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return rng.poisson(self.mean(eta)).astype(float)


class NegativeBinomial(Poisson):
    """Counts of mean mu = exp(eta) and variance mu + a mu^2.

    The parameter is the root of the dispersion a, free in sign, so that the Poisson limit is an inner point.
    With r = 1 / a and t = eta - log r, f = log [Gamma(y + r) / (Gamma(r) y!)] + y t - (y + r) log(1 + exp(t)).
    """

    name = "negativebinomial"
    has_dispersion = True
    first_parameter = 0.5
    _LEAST_DISPERSION: ClassVar[float] = 1e-5  # below it the differences of the gamma functions are rounding error

    def dispersion(self, parameter: float) -> float:
        return parameter**2 + self._LEAST_DISPERSION

    def log_density(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        size = 1 / self.dispersion(parameter)
        logit = eta - np.log(size)
        constant = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return constant + y * logit - (y + size) * _softplus(logit)

    def derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> Derivatives:
        size, rate = 1 / self.dispersion(parameter), self.mean(eta)
        rest = size / (size + rate)
        expected = (y + size) / size * rate * rest
        return Derivatives(self.log_density(y, eta, parameter), y - expected, expected * rest)

    def expected(self, y: FloatArray, mean: FloatArray, variance: FloatArray, parameter: float) -> Derivatives:
        return Family.expected(self, y, mean, variance, parameter)

    def dispersion_derivatives(self, y: FloatArray, eta: FloatArray, parameter: float) -> DispersionDerivatives:
        size, rate = 1 / self.dispersion(parameter), self.mean(eta)
        inverse = 1 / (size + rate)
        excess = (rate - y) * inverse
        # The derivatives of f in r, then those of r in the parameter.
        first = special.digamma(y + size) - special.digamma(size) - np.log1p(rate / size) + excess
        second = special.polygamma(1, y + size) - special.polygamma(1, size) + (rate / size - excess) * inverse
        size_slope = -2 * parameter * size**2
        size_bend = 8 * parameter**2 * size**3 - 2 * size**2
        information = -second * size_slope**2 - first * size_bend
        return DispersionDerivatives(first * size_slope, information, rate * excess * inverse * size_slope)

    def cdf(self, y: FloatArray, eta: FloatArray, parameter: float) -> FloatArray:
        size = 1 / self.dispersion(parameter)
        return np.where(y < 0, 0.0, special.betainc(size, np.maximum(y, 0) + 1, size / (size + self.mean(eta))))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return rng.poisson(self.mean(eta) * rng.gamma(1 / dispersion, dispersion, eta.shape)).astype(float)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson(), NegativeBinomial())
}
