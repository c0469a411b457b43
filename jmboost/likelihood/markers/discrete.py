"""The families of whole numbers: successes, ordered levels and counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy import special

from ..._types import FloatArray, Level, Mask
from .families import Derivatives, Family, Observations, ParameterDerivatives, capped_exp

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


def _softplus(x: FloatArray) -> FloatArray:
    """log(1 + exp(x))"""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


class Logistic(Family):
    """The families with a logit link."""

    link_name = "logit"
    ratio = "odds ratio"
    is_probability = True

    def mean(self, eta: FloatArray) -> FloatArray:
        return special.expit(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        return special.logit(np.clip(mean, 1e-300, 1 - 1e-16))

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """E Phi(s eta) = Phi(s mean / sqrt(1 + s^2 variance)) holds however wide eta is."""
        terms = (weight * special.ndtr(mean / np.sqrt(scale**-2 + variance)) for weight, scale in _PROBIT_MIXTURE)
        return np.minimum(sum(terms), 1.0)


class Binomial(Logistic):
    """Successes among some trials, each with the chance 1 / (1 + exp(-eta))."""

    name = "binomial"
    has_trials = True

    @property
    def values(self) -> str:
        return "0 and 1"

    def is_valid(self, values: Observations) -> Mask:
        y, trials = values
        return (y >= 0) & (y <= (1 if trials is None else trials)) & (y == np.round(y))

    def as_response(self, values: Observations) -> FloatArray:
        """The share of successes, which is NaN without any trial."""
        y, trials = values
        return y if trials is None else y / np.where(trials > 0, trials, np.nan)

    def fitted_axis(self, eta: FloatArray) -> tuple[str, FloatArray]:
        return "fitted probability", self.mean(eta)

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

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        if trials is not None:
            return rng.binomial(trials.astype(int), self.mean(eta)).astype(float)
        return (rng.random(eta.shape) < self.mean(eta)).astype(float)


@dataclass(frozen=True)
class Ordinal(Logistic):
    """Cumulative logits: P(y > k) = expit(eta - threshold k), where y numbers the levels from 0.

    The first threshold is 0. The parameters are the roots of the gaps to the next ones, free in sign, so that the
    thresholds stay in order and a level without values is an inner point. The local parameters of a value are its
    thresholds lo and hi, which are infinite at the ends. With a = expit(lo - eta) and b = expit(eta - hi),

        f = log(1 - a) + log(1 - b) + log(1 - exp(lo - hi))
    """

    levels: tuple[Level, ...] = ()  # as the user names them, from the lowest
    codes: tuple[float, ...] = ()  # as a table holds them, increasing

    name = "ordinal"
    has_levels = True
    _LEAST_GAP: ClassVar[float] = 1e-6
    _FIRST_SPREAD: ClassVar[float] = 1.2  # the logits given the random effects, over those of the population

    def with_levels(self, levels: Sequence[Level], codes: Sequence[float]) -> Family:
        return Ordinal(tuple(levels), tuple(codes))

    def narrowed_to(self, y: FloatArray) -> Family:
        """An end level without values has an infinite threshold. Merging it leaves the other parameters' meaning."""
        seen = np.unique(y[~np.isnan(y)]).astype(int)
        if len(seen) < 2 or seen[-1] - seen[0] + 1 == len(self.levels):
            return self
        kept = slice(seen[0], seen[-1] + 1)
        return _NarrowedOrdinal(self.levels[kept], self.codes[kept], self.codes)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(f"root_gap_{j}" for j in range(1, len(self.levels) - 1))

    @property
    def threshold_names(self) -> tuple[str, ...]:
        return tuple(f"{lower}/{upper}" for lower, upper in pairwise(self.levels[1:]))

    def thresholds(self, parameters: FloatArray) -> FloatArray:
        return np.cumsum(np.square(parameters) + self._LEAST_GAP, axis=-1)

    def edges(self, parameters: FloatArray) -> FloatArray:
        """Level k lies between the entries k and k + 1, (levels + 1,)."""
        return np.concatenate([[-np.inf, 0.0], self.thresholds(parameters), [np.inf]])

    @property
    def values(self) -> str:
        shown = [*self.levels[:4], "...", self.levels[-1]] if len(self.levels) > 10 else self.levels
        return f"the levels of the fit ({', '.join(map(str, shown))})"

    def is_valid(self, values: Observations) -> Mask:
        return np.isin(values.y, self.codes)

    def encode(self, y: FloatArray) -> FloatArray:
        return np.where(np.isnan(y), np.nan, np.searchsorted(self.codes, y))

    @property
    def outcome_labels(self) -> tuple[Level, ...]:
        return self.levels

    def less_cuts(self, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return -np.subtract.outer(self.edges(parameters)[1:-1], eta)

    def outcomes(self, means: FloatArray) -> FloatArray:
        """The probability of each level, from those of lying above each but the last."""
        return np.maximum(-np.diff(means, axis=0, prepend=1.0, append=0.0), 0.0)

    def response(self, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """The expected code."""
        return self.codes[0] + np.tensordot(np.diff(self.codes), self.mean(self.less_cuts(eta, parameters)), 1)

    def as_response(self, values: Observations) -> FloatArray:
        return np.array(self.codes)[values.y.astype(int)]

    def simulated(self, sigma2: float, df: float, thresholds: FloatArray) -> tuple[Family, FloatArray]:
        gaps, levels = np.diff(thresholds) - self._LEAST_GAP, range(len(thresholds) + 1)
        if thresholds[0] != 0 or (gaps < 0).any():
            raise ValueError(f"thresholds must start at 0 and increase; got {thresholds.tolist()}.")
        return self.with_levels(levels, levels), np.sqrt(gaps)

    def _first_logits(self, values: Observations) -> FloatArray:
        counts = np.bincount(values.y.astype(int), minlength=len(self.levels)) + 0.5
        return self._FIRST_SPREAD * special.logit(np.cumsum(counts)[:-1] / counts.sum())

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        return float(-self._first_logits(values)[0] - np.mean(offset))

    def first_parameters(self, values: Observations) -> FloatArray:
        return np.sqrt(np.diff(self._first_logits(values)))

    def _odds(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The odds of a and of b, and 1 - exp(lo - hi)."""
        level, edges = values.y.astype(int), self.edges(parameters)
        lo, hi = edges[level], edges[level + 1]
        return capped_exp(lo - eta), capped_exp(eta - hi), -np.expm1(lo - hi)

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        lower, higher, width = self._odds(values, eta, parameters)
        return np.log(width / ((1 + lower) * (1 + higher)))

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        lower, higher, width = self._odds(values, eta, parameters)
        not_a, not_b = 1 / (1 + lower), 1 / (1 + higher)
        a, b = lower * not_a, higher * not_b
        return Derivatives(np.log(width * not_a * not_b), a - b, a * not_a + b * not_b)

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        """With h = 1 / (exp(hi - lo) - 1), the scores are -a - h and b + h."""
        lower, higher, width = self._odds(values, eta, parameters)
        a, b, h = lower / (1 + lower), higher / (1 + higher), 1 / width - 1
        of_a, of_b, of_gap = a / (1 + lower), b / (1 + higher), np.broadcast_to(h * (1 + h), a.shape)
        information = np.array([[of_a + of_gap, -of_gap], [-of_gap, of_b + of_gap]])
        return ParameterDerivatives(np.array([-a - h, b + h]), information, -np.array([of_a, of_b]))

    def local_parameters(self, values: Observations, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Threshold k is the sum of the first k gaps."""
        threshold = np.array([values.y - 1, values.y])[:, None]
        bends = np.where(np.arange(len(parameters))[:, None, None] < threshold, 2.0, 0.0)
        return bends * parameters[:, None, None], bends

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return special.expit(self.edges(parameters)[values.y.astype(int) + 1] - eta)

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        return np.searchsorted(self.edges(parameters)[1:-1], eta + rng.logistic(size=eta.shape)).astype(float)


@dataclass(frozen=True)
class _NarrowedOrdinal(Ordinal):
    """That of a fold. A held-out value beyond the fold's levels counts as the nearest of them."""

    all_codes: tuple[float, ...] = ()

    def is_valid(self, values: Observations) -> Mask:
        return np.isin(values.y, self.all_codes)

    def encode(self, y: FloatArray) -> FloatArray:
        return super().encode(np.clip(y, self.codes[0], self.codes[-1]))


class Poisson(Family):
    """Counts of mean exp(eta)."""

    name = "poisson"
    link_name = "log"
    ratio = "rate ratio"
    is_rate = True
    is_count = True

    @property
    def values(self) -> str:
        return "whole numbers of 0 or more"

    def is_valid(self, values: Observations) -> Mask:
        return (values.y >= 0) & (values.y == np.round(values.y))

    def mean(self, eta: FloatArray) -> FloatArray:
        return capped_exp(eta.copy())

    def link(self, mean: FloatArray) -> FloatArray:
        return np.log(np.maximum(mean, 1e-300))

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return capped_exp(mean + variance / 2)

    def fitted_axis(self, eta: FloatArray) -> tuple[str, FloatArray]:
        return "log of the fitted count", eta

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

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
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
    components = ("dispersion{}",)
    expected = Family.expected

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("root_dispersion",)

    def component(self, j: int, parameter: FloatArray) -> FloatArray:
        return parameter**2 + self._LEAST_DISPERSION

    def simulated(self, sigma2: float, df: float, thresholds: FloatArray) -> tuple[Family, FloatArray]:
        if not sigma2:
            raise ValueError(
                "sigma2 must be positive for a negative binomial marker. Its limit at 0 is family='poisson'."
            )
        return self, np.sqrt([max(sigma2 - self._LEAST_DISPERSION, 0.0)])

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

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        dispersion = self.dispersion(parameters[0])
        return rng.poisson(self.mean(eta) * rng.gamma(1 / dispersion, dispersion, eta.shape)).astype(float)
