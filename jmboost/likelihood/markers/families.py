"""The distributions of a marker, given its linear predictor eta.

A family is all that the likelihood knows of a kind of marker. To add one, subclass ``Family`` and list it in
``FAMILIES`` and ``FamilyName``.

In every method ``parameters`` (m,) are those of the family, as they stand in theta. One value depends on a few
local parameters, r of them. They are the same m, except that an ordinal value depends on two thresholds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
_PROBIT_MIXTURE = (
    (0.003246343, 1.365340806),
    (0.051517477, 1.059523971),
    (0.195077913, 0.830791314),
    (0.315569824, 0.650732167),
    (0.274149576, 0.508135425),
    (0.131076881, 0.396313345),
    (0.027912419, 0.308904252),
    (0.001449567, 0.238212616),
)


class Observations(NamedTuple):
    """Values y, with what their family reads beside them.

    That is the number of trials of a binomial value; or for a value with a scale, -1 if the truth lies below it,
    1 if above, and 0 if it was measured. None stands for one trial, and for measured values.
    """

    y: FloatArray
    auxiliary: FloatArray | None = None

    def apply(self, function: Callable[[FloatArray], FloatArray]) -> Observations:
        return Observations(function(self.y), None if self.auxiliary is None else function(self.auxiliary))

    @property
    def at_points(self) -> Observations:
        """With a last axis, for quadrature points."""
        return self.apply(lambda values: values[..., None])

    @staticmethod
    def joined(parts: Sequence[Observations]) -> Observations:
        auxiliary = [part.auxiliary for part in parts if part.auxiliary is not None]
        return Observations(
            np.concatenate([part.y for part in parts]), np.concatenate(auxiliary) if auxiliary else None
        )


class Derivatives(NamedTuple):
    """A log density f, with f' and -f'' in the linear predictor."""

    value: FloatArray
    slope: FloatArray
    curvature: FloatArray


class ParameterDerivatives(NamedTuple):
    """The derivatives of a log density in the local parameters, and minus its second derivatives."""

    score: FloatArray  # (r, ...)
    information: FloatArray  # (r, r, ...)
    cross: FloatArray  # (r, ...), with the linear predictor

    @property
    def at_points(self) -> ParameterDerivatives:
        return ParameterDerivatives(*(values[..., None] for values in self))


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
    is_normal: ClassVar[bool] = False  # its measured values are integrated in closed form
    has_scale: ClassVar[bool] = False  # y = eta + sigma e is standardised, and its first parameter is log sigma2
    is_rate: ClassVar[bool] = False  # its curvature is exp(eta), as that of a hazard is
    has_dispersion: ClassVar[bool] = False
    least_parameter: ClassVar[float] = -np.inf  # of the first

    @property
    def n_parameters(self) -> int:
        return int(self.has_dispersion)

    def is_valid(self, y: FloatArray) -> Mask:
        """Which finite values the family can take."""
        raise NotImplementedError

    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""
        raise NotImplementedError

    def link(self, mean: FloatArray) -> FloatArray:
        raise NotImplementedError

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of the inverse link for eta ~ N(mean, variance)."""
        raise NotImplementedError

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        """Where the optimisers start, on standardised data."""
        raise NotImplementedError

    def first_parameters(self, values: Observations) -> FloatArray:
        return np.empty(0)

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return self.derivatives(values, eta, parameters).value

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        raise NotImplementedError

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        raise NotImplementedError

    def local_parameters(self, values: Observations, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Their first and second derivatives in each parameter, both (r, m, rows or 1, n or 1)."""
        identity = np.eye(len(parameters))[:, :, None, None]
        return identity, np.zeros_like(identity)

    def expected(
        self, values: Observations, mean: FloatArray, variance: FloatArray, parameters: FloatArray
    ) -> Derivatives:
        """E f, E f' and -E f'' for eta ~ N(mean, variance)."""
        at_points = self.derivatives(values.at_points, _normal_points(mean, variance), parameters)
        return Derivatives(*(array @ _WEIGHTS for array in at_points))

    def expected_parameter_derivatives(
        self, values: Observations, mean: FloatArray, variance: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        at_points = self.parameter_derivatives(values.at_points, _normal_points(mean, variance), parameters)
        return ParameterDerivatives(*(array @ _WEIGHTS for array in at_points))

    def skew(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """The slope in eta of the log of the curvature."""
        below, above = (self.derivatives(values, eta + h, parameters).curvature for h in (-0.1, 0.1))
        return np.log((above + 1e-300) / (below + 1e-300)) / 0.2

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """P(Y <= y). For the discrete families y is whole, and may be -1."""
        raise NotImplementedError

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        """Random values. ``dispersion`` is on the scale that is reported."""
        raise NotImplementedError

    def dispersion(self, parameter: float) -> float:
        """The dispersion that is reported, from the first parameter; 1 for a family without one."""
        return 1.0


class Gaussian(Family):
    """y ~ N(eta, sigma2), with the parameter log sigma2.

    With z = (y - eta) / sigma, a measured value has f = log phi(z) - log sigma. A value that is known only to lie
    below y has f = log Phi(z), and one above it log Phi(-z).
    """

    name = "gaussian"
    link_name = "identity"
    is_normal = True
    has_scale = True
    has_dispersion = True
    least_parameter = float(np.log(1e-8))

    def is_valid(self, y: FloatArray) -> Mask:
        return np.isfinite(y)

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mean: FloatArray) -> FloatArray:
        return mean

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return mean

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        return 0.0

    def first_parameters(self, values: Observations) -> FloatArray:
        return np.log([0.3])

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        """Only the limits come here. With x = -side z and Mills's ratio h = phi(x) / Phi(x), f_x = h."""
        x, slope_of_x = self._distance(values, eta, parameters)
        value = special.log_ndtr(x)
        ratio = np.sqrt(2 / np.pi) / special.erfcx(np.maximum(-x / np.sqrt(2), -25.0))
        return Derivatives(value, ratio * slope_of_x, np.clip(ratio * (ratio + x), 0.0, 1.0) * slope_of_x**2)

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return special.log_ndtr(self._distance(values, eta, parameters)[0])

    def _distance(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """x, and its slope in eta."""
        assert values.auxiliary is not None
        slope = values.auxiliary * np.exp(-parameters[0] / 2)
        return (eta - values.y) * slope, slope

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        return _scale_derivatives(values, eta, self.derivatives(values, eta, parameters))

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return special.ndtr((values.y - eta) * np.exp(-parameters[0] / 2))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return eta + np.sqrt(dispersion) * rng.standard_normal(eta.shape)

    def dispersion(self, parameter: float) -> float:
        return float(np.exp(parameter))


def _scale_derivatives(values: Observations, eta: FloatArray, f: Derivatives) -> ParameterDerivatives:
    """Those in log sigma2 of any f = g((y - eta) / sigma), less log sigma if y was measured, from f' and -f''."""
    half_residual = (values.y - eta) / 2
    is_measured = 1.0 if values.auxiliary is None else values.auxiliary == 0
    cross = f.curvature * half_residual + f.slope / 2
    score = f.slope * half_residual - is_measured / 2
    return ParameterDerivatives(score[None], (cross * half_residual)[None, None], cross[None])


class Binomial(Family):
    """Successes among some trials, each with the chance 1 / (1 + exp(-eta))."""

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
        terms = (weight * special.ndtr(mean / np.sqrt(scale**-2 + variance)) for weight, scale in _PROBIT_MIXTURE)
        return np.minimum(sum(terms), 1.0)

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        trials = len(values.y) if values.auxiliary is None else values.auxiliary.sum()
        return float(special.logit((values.y.sum() + 0.5) / (trials + 1)) - np.mean(offset))

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        y, trials = values
        if trials is None:
            return -np.log1p(capped_exp((1 - 2 * y) * eta))
        ways = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        return ways + y * eta - trials * _softplus(eta)

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        y, trials = values
        if trials is not None:
            success, failure = special.expit(eta), special.expit(-eta)
            slope = y * failure - (trials - y) * success
            return Derivatives(self.log_density(values, eta, parameters), slope, trials * success * failure)
        sign = 2 * y - 1
        odds_against = capped_exp(-sign * eta)  # of the value that was seen
        chance = 1 / (1 + odds_against)
        against = odds_against * chance
        return Derivatives(np.log(chance), sign * against, chance * against)

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        y, failures = values.y, (1.0 if values.auxiliary is None else values.auxiliary) - values.y
        inside = special.betainc(np.maximum(failures, 1), np.maximum(y, 0) + 1, special.expit(-eta))
        return np.where(y < 0, 0.0, np.where(failures > 0, inside, 1.0))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return (rng.random(eta.shape) < self.mean(eta)).astype(float)


class Poisson(Family):
    """Counts of mean exp(eta)."""

    name = "poisson"
    link_name = "log"
    ratio = "rate ratio"
    values = "whole numbers of 0 or more"
    is_rate = True

    def is_valid(self, y: FloatArray) -> Mask:
        return (y >= 0) & (y == np.round(y))

    def mean(self, eta: FloatArray) -> FloatArray:
        return capped_exp(eta.copy())

    def link(self, mean: FloatArray) -> FloatArray:
        return np.log(np.maximum(mean, 1e-300))

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return capped_exp(mean + variance / 2)

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        return float(np.mean(np.log(values.y + 0.5) - offset)) if len(values.y) else 0.0

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return values.y * eta - self.mean(eta) - special.gammaln(values.y + 1)

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        y, rate = values.y, self.mean(eta)
        return Derivatives(y * eta - rate - special.gammaln(y + 1), y - rate, rate)

    def expected(
        self, values: Observations, mean: FloatArray, variance: FloatArray, parameters: FloatArray
    ) -> Derivatives:
        y, rate = values.y, self.expected_mean(mean, variance)
        return Derivatives(y * mean - rate - special.gammaln(y + 1), y - rate, rate)

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return np.where(values.y < 0, 0.0, special.pdtr(np.maximum(values.y, 0), self.mean(eta)))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return rng.poisson(self.mean(eta)).astype(float)


class NegativeBinomial(Poisson):
    """Counts of mean mu = exp(eta) and variance mu + a mu^2.

    The parameter is the root of the dispersion a, free in sign, so that the Poisson limit is an inner point.
    With r = 1 / a and t = eta - log r, f = log [Gamma(y + r) / (Gamma(r) y!)] + y t - (y + r) log(1 + exp(t)).
    """

    name = "negativebinomial"
    is_rate = False
    has_dispersion = True
    _LEAST_DISPERSION: ClassVar[float] = 1e-5  # below it the differences of the gamma functions are rounding error
    expected = Family.expected

    def first_parameters(self, values: Observations) -> FloatArray:
        return np.array([0.5])

    def dispersion(self, parameter: float) -> float:
        return parameter**2 + self._LEAST_DISPERSION

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        y, size = values.y, 1 / self.dispersion(parameters[0])
        logit = eta - np.log(size)
        constant = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return constant + y * logit - (y + size) * _softplus(logit)

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        y, size, rate = values.y, 1 / self.dispersion(parameters[0]), self.mean(eta)
        rest = size / (size + rate)
        expected = (y + size) / size * rate * rest
        return Derivatives(self.log_density(values, eta, parameters), y - expected, expected * rest)

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        y, parameter = values.y, parameters[0]
        size, rate = 1 / self.dispersion(parameter), self.mean(eta)
        inverse = 1 / (size + rate)
        excess = (rate - y) * inverse
        # The derivatives of f in r, then those of r in the parameter.
        first = special.digamma(y + size) - special.digamma(size) - np.log1p(rate / size) + excess
        second = special.polygamma(1, y + size) - special.polygamma(1, size) + (rate / size - excess) * inverse
        size_slope = -2 * parameter * size**2
        size_bend = 8 * parameter**2 * size**3 - 2 * size**2
        information = -second * size_slope**2 - first * size_bend
        cross = rate * excess * inverse * size_slope
        return ParameterDerivatives((first * size_slope)[None], information[None, None], cross[None])

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        y, size = values.y, 1 / self.dispersion(parameters[0])
        return np.where(y < 0, 0.0, special.betainc(size, np.maximum(y, 0) + 1, size / (size + self.mean(eta))))

    def draw(self, eta: FloatArray, dispersion: float, rng: np.random.Generator) -> FloatArray:
        return rng.poisson(self.mean(eta) * rng.gamma(1 / dispersion, dispersion, eta.shape)).astype(float)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson(), NegativeBinomial())
}
