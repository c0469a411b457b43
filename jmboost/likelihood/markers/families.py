"""A family: the distribution of a marker, given its linear predictor eta.

A family is all that the package knows of a kind of marker. To add one, subclass ``Family`` and list it in this
package's ``FAMILIES`` and ``FamilyName``.

In every method ``parameters`` (m,) are those of the family, as they stand in theta. One value depends on a few
local parameters, r of them. They are the same m, except that an ordinal value depends on two thresholds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._types import FloatArray, Level, Mask

# For E f(eta) under a normal eta. With 16 points the logistic is right to 1e-4 up to a standard deviation of 3.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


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


def _normal_points(mean: FloatArray, variance: FloatArray) -> FloatArray:
    return mean[..., None] + np.sqrt(variance)[..., None] * _POINTS


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    link_name: ClassVar[str]  # as statsmodels calls it
    ratio: ClassVar[str] = ""  # what exp(coefficient) is called
    is_normal: ClassVar[bool] = False  # its measured values are integrated in closed form
    has_scale: ClassVar[bool] = False  # y = eta + sigma e is standardised, and its first parameter is log sigma2
    is_rate: ClassVar[bool] = False  # its curvature is exp(eta), as that of a hazard is
    is_count: ClassVar[bool] = False  # its values are whole numbers without a bound, and an offset is a log exposure
    is_probability: ClassVar[bool] = False  # its ``outcomes`` are probabilities
    has_heavy_tails: ClassVar[bool] = False  # f is not concave, so ``expected`` gives only a lower bound
    has_dispersion: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False  # its values may count the successes among several trials
    has_levels: ClassVar[bool] = False  # y numbers some levels, which are learned from the table
    least_parameter: ClassVar[float] = -np.inf  # of the first
    components: ClassVar[tuple[str, ...]] = ()  # one for each of its first parameters; {} takes the marker's suffix

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """For files. Each says on what scale its parameter is."""
        return ()

    @property
    def n_parameters(self) -> int:
        return len(self.parameter_names)

    def component(self, j: int, parameter: FloatArray) -> FloatArray:
        """The variance component that is reported for some values of parameter j."""
        raise NotImplementedError

    @property
    def threshold_names(self) -> tuple[str, ...]:
        """The labels of its parameters in ``params``; none if they are variance components."""
        return ()

    def thresholds(self, parameters: FloatArray) -> FloatArray:
        """Parameters (..., m) as ``params`` reports them."""
        return parameters[..., :0]

    def extends(self, other: Family) -> bool:
        """Whether the other family is this one, or a limit of it."""
        return isinstance(self, type(other))

    def with_levels(self, levels: Sequence[Level], codes: Sequence[float]) -> Family:
        """For a marker with these levels, which a table holds as ``codes``."""
        raise NotImplementedError

    def narrowed_to(self, y: FloatArray) -> Family:
        """For a sample with these encoded values: itself, unless they lack its lowest or its highest level."""
        return self

    @property
    def values(self) -> str:
        """The values that it can take, in words."""
        return "numbers"

    def is_valid(self, values: Observations) -> Mask:
        """Which of a table's finite values the family can take."""
        raise NotImplementedError

    def encode(self, y: FloatArray) -> FloatArray:
        """A table's valid values as the other methods read them. NaN stays."""
        return y

    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""
        raise NotImplementedError

    def link(self, mean: FloatArray) -> FloatArray:
        raise NotImplementedError

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of the inverse link for eta ~ N(mean, variance)."""
        raise NotImplementedError

    @property
    def outcome_labels(self) -> tuple[Level, ...]:
        """Its levels, if it has any. A prediction then gives the probability of each, in place of one mean."""
        return ()

    @property
    def n_outcomes(self) -> int:
        return max(len(self.outcome_labels), 1)

    @property
    def n_cuts(self) -> int:
        return max(self.n_outcomes - 1, 1)

    def less_cuts(self, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """eta less each threshold, (cuts, ...). Without levels there is one cut, at 0."""
        return eta[None]

    def outcomes(self, means: FloatArray) -> FloatArray:
        """What is predicted, (outcomes, ...). It is linear in the inverse links at the cuts, (cuts, ...)."""
        return means

    def expected_outcomes(self, mean: FloatArray, variance: FloatArray, parameters: FloatArray) -> FloatArray:
        """The mean of ``outcomes`` for eta ~ N(mean, variance)."""
        return self.outcomes(self.expected_mean(self.less_cuts(mean, parameters), variance))

    def response(self, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """The expected value of ``as_response``."""
        return self.mean(eta)

    def as_response(self, values: Observations) -> FloatArray:
        """Values on the scale of their predictions."""
        return values.y

    def fitted_axis(self, eta: FloatArray) -> tuple[str, FloatArray]:
        """What a plot sets the residuals against: its label, and its values."""
        return "linear predictor", eta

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

    def cdf_range(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The probabilities between which a value lies: P(Y < y) and P(Y <= y), unless it is a limit."""
        return self.cdf(values._replace(y=values.y - 1), eta, parameters), self.cdf(values, eta, parameters)

    def quantile(self, probability: FloatArray, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        """The inverse of ``cdf``, for a family whose values can be censored."""
        raise NotImplementedError

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        """Random values, before any detection limit."""
        raise NotImplementedError

    def dispersion(self, parameter: float) -> float:
        """The dispersion that is reported, from the first parameter; 1 for a family without one."""
        return 1.0

    def simulated(self, sigma2: float, df: float, thresholds: FloatArray) -> tuple[Family, FloatArray]:
        """The family and its parameters, from those of ``simulate()``'s arguments that apply to it."""
        return self, np.empty(0)
