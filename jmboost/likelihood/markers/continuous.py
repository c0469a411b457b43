"""The families with a scale, y = eta + sigma e. Any of their values may be a detection limit."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from ..._types import FloatArray, Mask
from .families import Derivatives, Family, Observations, ParameterDerivatives


class LocationScale(Family):
    """The error e is symmetric, and the first parameter is log sigma2."""

    link_name = "identity"
    has_scale = True
    has_dispersion = True
    least_parameter = float(np.log(1e-8))

    def is_valid(self, values: Observations) -> Mask:
        return np.isfinite(values.y)

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mean: FloatArray) -> FloatArray:
        return mean

    def expected_mean(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return mean

    def fitted_axis(self, eta: FloatArray) -> tuple[str, FloatArray]:
        return "fitted value", eta

    def cdf_range(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A limit stands for the whole tail beyond it."""
        at_value, side = self.cdf(values, eta, parameters), 0.0 if values.auxiliary is None else values.auxiliary
        return np.where(side < 0, 0.0, at_value), np.where(side > 0, 1.0, at_value)

    def first_intercept(self, values: Observations, offset: FloatArray | float) -> float:
        return 0.0

    def _distance(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For a limit: x = side (eta - y) / sigma, with which f = log P(e < x), and its slope in eta."""
        assert values.auxiliary is not None
        slope = values.auxiliary * np.exp(-parameters[0] / 2)
        return (eta - values.y) * slope, slope

    def component(self, j: int, parameter: FloatArray) -> FloatArray:
        return np.sqrt(np.exp(parameter))

    def dispersion(self, parameter: float) -> float:
        return float(np.exp(parameter))


def _scale_derivatives(values: Observations, eta: FloatArray, f: Derivatives) -> ParameterDerivatives:
    """Those in log sigma2 of any f = g((y - eta) / sigma), less log sigma if y was measured, from f' and -f''."""
    half_residual = (values.y - eta) / 2
    is_measured = 1.0 if values.auxiliary is None else values.auxiliary == 0
    cross = f.curvature * half_residual + f.slope / 2
    score = f.slope * half_residual - is_measured / 2
    return ParameterDerivatives(score[None], (cross * half_residual)[None, None], cross[None])


class Gaussian(LocationScale):
    """y ~ N(eta, sigma2), with the parameter log sigma2.

    With z = (y - eta) / sigma, a measured value has f = log phi(z) - log sigma. A value that is known only to lie
    below y has f = log Phi(z), and one above it log Phi(-z).
    """

    name = "gaussian"
    is_normal = True
    components = ("sd(residual{})",)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("log_sigma2",)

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

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        return _scale_derivatives(values, eta, self.derivatives(values, eta, parameters))

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return special.ndtr((values.y - eta) * np.exp(-parameters[0] / 2))

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        return eta + np.exp(parameters[0] / 2) * rng.standard_normal(eta.shape)

    def quantile(self, probability: FloatArray, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return eta + np.exp(parameters[0] / 2) * special.ndtri(probability)

    def simulated(self, sigma2: float, df: float, thresholds: FloatArray) -> tuple[Family, FloatArray]:
        return self, np.array([np.log(sigma2) if sigma2 else -np.inf])


def _t_log_density(square: FloatArray, df: float) -> FloatArray:
    """That of the standard t, from the square of its argument."""
    return -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(square / df)


def _t_log_cdf(x: FloatArray, df: float) -> FloatArray:
    """Where the distribution function underflows, it is about the density times (df + x^2) / (df |x|)."""
    chance = special.stdtr(df, x)
    out = np.log(np.maximum(chance, 1e-280))
    if (is_far := chance < 1e-280).any():
        far = x[is_far]
        out[is_far] = _t_log_density(far**2, df) + np.log((df + far**2) / (-df * far))
    return out


def _limits(values: Observations, shape: tuple[int, ...]) -> tuple[Mask, Observations] | None:
    """Which cells of an array of linear predictors belong to a limit, and those limits; None if there are none."""
    if values.auxiliary is None or not values.auxiliary.any():
        return None
    is_limit = np.broadcast_to(values.auxiliary != 0, shape)
    return is_limit, values.apply(lambda array: np.broadcast_to(array, shape)[is_limit])


class Student(LocationScale):
    """e has a t distribution. The parameters are log sigma2 and k, with 1 / df = k^2 + 0.001.

    So errors that are as good as normal are an inner point. With r = y - eta and w = (df + 1) / (df sigma2 + r^2), a
    measured value has f' = w r and -f'' = w - 2 (w r)^2 / (df + 1), which is negative for an outlier.
    """

    name = "student"
    has_heavy_tails = True
    components = ("scale(residual{})", "df{}")
    _LEAST_INVERSE_DF: ClassVar[float] = 1e-3
    _DIFFERENCE: ClassVar[float] = 3e-4  # in k

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return "log_sigma2", "root_inverse_df"

    def df(self, parameters: FloatArray) -> float:
        return float(1 / (parameters[1] ** 2 + self._LEAST_INVERSE_DF))

    def component(self, j: int, parameter: FloatArray) -> FloatArray:
        return 1 / (parameter**2 + self._LEAST_INVERSE_DF) if j else super().component(j, parameter)

    def extends(self, other: Family) -> bool:
        return isinstance(other, LocationScale)

    def first_parameters(self, values: Observations) -> FloatArray:
        return np.array([np.log(0.2), 0.4])

    def _measured(self, square: FloatArray, parameters: FloatArray) -> FloatArray:
        """f, from r^2."""
        return _t_log_density(square * np.exp(-parameters[0]), self.df(parameters)) - parameters[0] / 2

    def _weight(self, square: FloatArray, parameters: FloatArray) -> FloatArray:
        """w, from r^2."""
        df = self.df(parameters)
        return (df + 1) / (df * np.exp(parameters[0]) + square)

    def _of_limits(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        """With h = density(x) / P(e < x), f_x = h and -f_xx = h (h + (df + 1) x / (df + x^2))."""
        (x, slope_of_x), df = self._distance(values, eta, parameters), self.df(parameters)
        value = _t_log_cdf(x, df)
        ratio = np.exp(_t_log_density(x**2, df) - value)
        return Derivatives(value, ratio * slope_of_x, ratio * (ratio + (df + 1) * x / (df + x**2)) * slope_of_x**2)

    def log_density(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        out = self._measured((values.y - eta) ** 2, parameters)
        if found := _limits(values, out.shape):
            is_limit, limits = found
            out[is_limit] = _t_log_cdf(self._distance(limits, eta[is_limit], parameters)[0], self.df(parameters))
        return out

    def derivatives(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> Derivatives:
        residual = values.y - eta
        square = residual**2
        weight = self._weight(square, parameters)
        slope = weight * residual
        out = Derivatives(self._measured(square, parameters), slope, weight - 2 / (self.df(parameters) + 1) * slope**2)
        if found := _limits(values, slope.shape):
            is_limit, limits = found
            for array, of_limits in zip(out, self._of_limits(limits, eta[is_limit], parameters), strict=True):
                array[is_limit] = of_limits
        return out

    def parameter_derivatives(
        self, values: Observations, eta: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        """Those in k are central differences, since the distribution function has none in closed form."""
        h = self._DIFFERENCE
        less, f, more = (self.derivatives(values, eta, parameters + np.array([0, step])) for step in (-h, 0, h))
        (score,), ((information,),), (cross,) = _scale_derivatives(values, eta, f)
        cross_of_k = (less.slope - more.slope) / (2 * h)
        between = cross_of_k * (values.y - eta) / 2
        return ParameterDerivatives(
            np.array([score, (more.value - less.value) / (2 * h)]),
            np.array([[information, between], [between, (2 * f.value - more.value - less.value) / h**2]]),
            np.array([cross, cross_of_k]),
        )

    def expected(
        self, values: Observations, mean: FloatArray, variance: FloatArray, parameters: FloatArray
    ) -> Derivatives:
        """For a measured value f is convex in r^2, so Jensen's inequality gives a lower bound: f at E r^2.

        Its curvature is w at E r^2, which is positive. That of a limit is cut off at 0.
        """
        residual = values.y - mean
        square = residual**2 + variance
        weight = self._weight(square, parameters)
        out = Derivatives(self._measured(square, parameters), weight * residual, weight)
        if found := _limits(values, square.shape):
            is_limit, limits = found
            value, slope, curvature = super().expected(limits, mean[is_limit], variance[is_limit], parameters)
            out.value[is_limit], out.slope[is_limit] = value, slope
            out.curvature[is_limit] = np.maximum(curvature, 0.0)
        return out

    def expected_parameter_derivatives(
        self, values: Observations, mean: FloatArray, variance: FloatArray, parameters: FloatArray
    ) -> ParameterDerivatives:
        """The score and the information are those of the bound in ``expected``."""
        root = np.copysign(np.sqrt((values.y - mean) ** 2 + variance), values.y - mean)
        out = self.parameter_derivatives(Observations(values.y), values.y - root, parameters)
        if found := _limits(values, root.shape):
            is_limit, limits = found
            averaged = super().expected_parameter_derivatives(limits, mean[is_limit], variance[is_limit], parameters)
            for array, of_limits in zip(out, averaged, strict=True):
                array[..., is_limit] = of_limits
        return out

    def skew(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return np.zeros_like(eta)

    def cdf(self, values: Observations, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return special.stdtr(self.df(parameters), (values.y - eta) * np.exp(-parameters[0] / 2))

    def draw(
        self, eta: FloatArray, parameters: FloatArray, rng: np.random.Generator, trials: FloatArray | None = None
    ) -> FloatArray:
        return eta + np.exp(parameters[0] / 2) * rng.standard_t(self.df(parameters), eta.shape)

    def quantile(self, probability: FloatArray, eta: FloatArray, parameters: FloatArray) -> FloatArray:
        return eta + np.exp(parameters[0] / 2) * special.stdtrit(self.df(parameters), probability)

    def simulated(self, sigma2: float, df: float, thresholds: FloatArray) -> tuple[Family, FloatArray]:
        if not 0 < df <= 1 / self._LEAST_INVERSE_DF:
            raise ValueError(f"df must be above 0 and at most 1000, not {df!r}. Beyond that, use family='gaussian'.")
        return self, np.array([np.log(sigma2) if sigma2 else -np.inf, np.sqrt(1 / df - self._LEAST_INVERSE_DF)])
