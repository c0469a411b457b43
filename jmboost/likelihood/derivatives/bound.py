"""The variational bound of several batches, with its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._types import FloatArray
from ..data import Batch
from ..integral.approximation import Posterior
from ..integral.point import Point
from .coefficients import Linearised, System
from .parameter_columns import ParameterColumns
from .variances import VarianceSums, variance_sums, variance_system


def away_from_zero(theta: FloatArray, batch: Batch, n_visits: int) -> FloatArray:
    """Keep the variances a negligible distance above 0, from where a scoring step could never return.

    ``batch`` is any batch of the model, and ``n_visits`` counts those of all batches.
    """
    layout, theta = batch.layout, theta.copy()
    for marker, places, dispersion in zip(batch.markers, layout.places, layout.dispersion, strict=True):
        theta[dispersion] = max(theta[dispersion], marker.family.least_parameter)
        noise = np.exp(theta[dispersion]) if marker.family.has_scale else 1.0
        least = 0.003 * np.sqrt(noise / max(n_visits, 1))  # a small share of the standard error of a mean
        diagonal = layout.factor[places.block].diagonal()[places.in_block]
        theta[diagonal] = _at_least(theta[diagonal], least)
    if layout.frailty is not None:
        theta[layout.frailty_sd] = _at_least(theta[layout.frailty_sd], 1e-3)
    return theta


def _at_least(values: FloatArray, size: float) -> FloatArray:
    return np.copysign(np.maximum(np.abs(values), size), values)


def inside_bounds(theta: FloatArray, batches: Sequence[Batch]) -> FloatArray:
    """``away_from_zero``, for a model whose batches are all at hand."""
    return away_from_zero(theta, batches[0], sum(len(batch.visits) for batch in batches))


@dataclass(frozen=True)
class Bound:
    """One point for each batch, all at the same parameter vector."""

    points: list[Point]

    @classmethod
    def at(
        cls, batches: Sequence[Batch], theta: FloatArray, starts: Sequence[Posterior] = (), tolerance: float = 1e-7
    ) -> Bound:
        """``starts`` are the posteriors at a nearby parameter vector, if there are any."""
        return cls(
            [Point.at(batch, theta, starts[j] if starts else None, tolerance) for j, batch in enumerate(batches)]
        )

    @property
    def theta(self) -> FloatArray:
        return self.points[0].theta

    @cached_property
    def value(self) -> float:
        return sum(point.bound for point in self.points)

    @property
    def posteriors(self) -> list[Posterior]:
        return [point.posterior for point in self.points]

    def system(self, parameters: Sequence[ParameterColumns]) -> System:
        """Of the coefficients and associations that have these columns in each batch."""
        pairs = zip(self.points, parameters, strict=True)
        return reduce(System.plus, (Linearised(point, columns).system() for point, columns in pairs))

    def score_variance(self, parameters: Sequence[ParameterColumns]) -> FloatArray | None:
        """Of the same scores under sampling weights; None without any, where it is the information."""
        if self.points[0].batch.sampling_weight is None:
            return None
        pairs = zip(self.points, parameters, strict=True)
        return np.sum([Linearised(point, columns).score_variance() for point, columns in pairs], axis=0)

    def variance_system(self) -> System:
        sums = reduce(VarianceSums.plus, map(variance_sums, self.points))
        return variance_system(sums, self.points[0].batch.layout, self.theta)
