"""The bias of the variational bound, and its removal.

Where a subject's log hazard or log odds is uncertain, its posterior is skewed and the bound falls short of the
likelihood. The gap grows with the association, so the bound's maximum has one that is too small. Adding the linear
term (exact score - bound's score)'theta to the bound moves its maximum to that of the likelihood.

The exact score costs several iterations, so it is taken only where a rough guess says that the bias may matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood import stacks
from ...likelihood.data import JointData
from ...likelihood.derivatives.bound import Bound, inside_bounds
from ...likelihood.derivatives.parameter_columns import ParameterColumns
from ...likelihood.maximum.newton import Newton, Precision, safe_inverse
from ...likelihood.maximum.objective import ExactObjective
from ...likelihood.maximum.start import free_positions

TOLERATED_BIAS = 0.25  # a rough bias up to which the exact score is not taken
_NEGLIGIBLE_BIAS = 0.35  # standard errors
_MOST_DIMENSIONS = 16  # of an integral whose exact score is within reach
_MOST_STEPS = 15


def rough_bias(bound: Bound) -> float:
    """A cheap guess of ``Bias.size``, which is close for normal markers and too large for others.

    Row j of subject i has the curvature w, and the random part of its linear predictor has the posterior mean m and
    standard deviation sd. From the posteriors' skewness, the gap is about sum_i (sum_j w sd^3)^2 / 12. If all random
    parts are multiplied by c, the gap grows as c^6, and the information on c is about sum w m^2.
    """
    gap = information = 0.0
    for point in bound.points:
        if point.integrand.dimension > _MOST_DIMENSIONS:
            return 0.0
        curvature, weighted = point.posterior.curvature, point.batch.weighted
        gap += weighted((curvature * stacks.column_squares(point.row_spread) ** 1.5).sum(axis=0) ** 2).sum() / 12
        information += weighted(curvature * stacks.transposed_times(point.rows.loading, point.effects) ** 2).sum()
    return float(6 * gap / np.sqrt(max(information, 1.0)))


def first_tolerated_bias(bound: Bound) -> float:
    """It is 0 with heavy tails, if the exact score is within reach: ``rough_bias`` misses what their bound loses."""
    has_heavy_tails = any(marker.family.has_heavy_tails for marker in bound.points[0].batch.markers)
    return 0.0 if has_heavy_tails and rough_bias(bound) > 0 else TOLERATED_BIAS


def _exact_newton(data: JointData, theta: FloatArray, mean: IndexArray, penalty: FloatArray) -> Newton:
    objective, entries = ExactObjective(data, mean, map), data.layout.entries
    objective.refine(theta)
    precision = Precision(tolerance=0.01, slack=0.1 + 1e-4 * data.n)
    free = free_positions(data.layout, mean, entries)
    return Newton(partial(objective.evaluate, entries=entries), free, penalty, precision)


class Bias(NamedTuple):
    slope: FloatArray  # the exact score less the bound's, (size,); 0 for the terms outside the model
    size: float  # the most that it moves a coefficient or an association, in standard errors

    @classmethod
    def at(cls, data: JointData, bound: Bound, parameters: Sequence[ParameterColumns], penalty: FloatArray) -> Bias:
        """``parameters`` are the columns, in each batch of the bound, of the terms in the model."""
        mean = parameters[0].index
        newton = _exact_newton(data, bound.theta, mean, penalty)
        exact, slope = newton.evaluate(bound.theta), np.zeros_like(bound.theta)
        slope[newton.free] = exact.score - np.append(bound.system(parameters).score, bound.variance_system().score)
        covariance = safe_inverse(newton.information(exact))
        shifts = covariance @ slope[newton.free] / np.sqrt(covariance.diagonal())
        return cls(slope, float(np.abs(shifts[: len(mean)]).max()))

    def tolerated_bias(self, rough: float) -> float:
        """The rough bias up to which this one stays negligible, if that is ``rough`` now; 0 if it is not negligible."""
        if self.size > _NEGLIGIBLE_BIAS:
            return 0.0
        return rough * float(np.clip(_NEGLIGIBLE_BIAS / max(self.size, 1e-6), 1.2, 4.0))


def exact_maximum(data: JointData, bound: Bound, mean: IndexArray, penalty: FloatArray) -> FloatArray | None:
    """The maximum of the likelihood over ``mean`` and the variances, if Newton's method finds one near the bound's."""
    newton = _exact_newton(data, bound.theta, mean, penalty)
    ascent = newton.maximise(newton.evaluate(bound.theta), _MOST_STEPS)
    return inside_bounds(ascent.local.theta, [point.batch for point in bound.points]) if ascent.converged else None
