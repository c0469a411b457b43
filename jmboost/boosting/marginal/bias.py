"""The bias of the variational bound, and its removal.

Where a subject's log hazard or log odds is uncertain, its posterior is skewed and the bound falls short of the
likelihood. The gap grows with the association, so the bound's maximum has one that is too small. Adding the linear
term (exact score - bound's score)'theta to the bound moves its maximum to that of the likelihood.

The exact score costs several iterations, so it is taken only where the gap is large enough to matter.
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
from ...likelihood.derivatives.directions import Directions
from ...likelihood.maximum.newton import Newton, Precision, safe_inverse
from ...likelihood.maximum.objective import ExactObjective
from ...likelihood.maximum.start import free_positions

HARMLESS_GAP = 0.05  # of log-likelihood
_NEGLIGIBLE_BIAS = 0.35  # standard errors
_MOST_DIMENSIONS = 16  # of an integral whose exact score is within reach
_MOST_STEPS = 15


def gap_of(bound: Bound) -> float:
    """About the log-likelihood less the bound: sum_i (sum_j w_ij sd_ij^3)^2 / 12, from each posterior's skewness.

    Row j has the curvature w, and its linear predictor has the posterior standard deviation sd.
    """
    if max(point.integrand.dimension for point in bound.points) > _MOST_DIMENSIONS:
        return 0.0
    cubes = (point.posterior.curvature * stacks.column_squares(point.row_spread) ** 1.5 for point in bound.points)
    return float(sum((values.sum(axis=0) ** 2).sum() for values in cubes) / 12)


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
    def at(cls, data: JointData, bound: Bound, directions: Sequence[Directions], penalty: FloatArray) -> Bias:
        """``directions`` are the columns, in each batch of the bound, of the terms in the model."""
        mean = directions[0].index
        newton = _exact_newton(data, bound.theta, mean, penalty)
        exact, slope = newton.evaluate(bound.theta), np.zeros_like(bound.theta)
        slope[newton.free] = exact.score - np.append(bound.system(directions).score, bound.variance_system().score)
        covariance = safe_inverse(newton.information(exact))
        shifts = covariance @ slope[newton.free] / np.sqrt(covariance.diagonal())
        return cls(slope, float(np.abs(shifts[: len(mean)]).max()))

    def harmless_gap(self, gap: float) -> float:
        """The gap up to which the bias will stay negligible, if it is ``gap`` now; 0 if it is not negligible."""
        if self.size > _NEGLIGIBLE_BIAS:
            return 0.0
        return gap * float(np.clip(_NEGLIGIBLE_BIAS / max(self.size, 1e-6), 1.2, 4.0))


def exact_maximum(data: JointData, bound: Bound, mean: IndexArray, penalty: FloatArray) -> FloatArray | None:
    """The maximum of the likelihood over ``mean`` and the variances, if Newton's method finds one near the bound's."""
    newton = _exact_newton(data, bound.theta, mean, penalty)
    ascent = newton.maximise(newton.evaluate(bound.theta), _MOST_STEPS)
    return inside_bounds(ascent.local.theta, [point.batch for point in bound.points]) if ascent.converged else None
