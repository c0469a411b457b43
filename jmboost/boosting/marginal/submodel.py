"""One independent part of the model: the hazard with the markers that reach it, or some markers outside it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.derivatives.bound import Bound, inside_bounds
from ...likelihood.derivatives.coefficients import System
from ...likelihood.derivatives.parameter_columns import ParameterColumns
from ...likelihood.integral.subjects import Part
from ...likelihood.maximum.identification import sensitivity
from ...likelihood.maximum.newton import choose_penalty, safe_inverse
from ...likelihood.maximum.start import Start, least_penalty, variational_optimum
from .bias import TOLERATED_BIAS, Bias, exact_maximum, first_tolerated_bias, rough_bias
from .problem import NullModel, Problem

_CACHED_VALUES = 10_000_000  # in the columns that are kept between iterations
_SLACK = 1e-3  # what a step may lose to the lag of the posteriors
_MOST_SHORTENINGS = 12
_OUTSIDE_TOLERANCE = 0.1  # of the log-likelihood of the markers that are fitted together outside the hazard
_FIRST_TOLERANCE = 1e-5  # the same for the part with the hazard
_SUBSET_TOLERANCE = 2e-3  # and for that part in a subset of the subjects, which starts from the null model of all
_LOOSE = 20.0  # the standard error of a log hazard from which a parameter counts as undetermined


class Submodel:
    """Positions and learners are numbered within the part; ``index`` and ``numbers`` are those of the whole.

    The objective is the bound plus ``bias``'theta, less the penalty.
    """

    def __init__(self, problem: Problem, part: Part) -> None:
        self.problem, self.part = problem, part
        self.batches = [batch.part(*part) for batch in problem.batches]
        self.layout = self.batches[0].layout
        self.index = problem.data.layout.part(*part)
        self.learners, self.numbers = problem.learners.within(self.index[: self.layout.n_mean])
        self.usable = problem.usable[self.numbers]
        self.free = self.learners.positions(self.learners.unshrunk)
        self.smooth = self.learners.smooth_blocks(self.learners.unshrunk)
        self.always_moving = np.concatenate([self.free, self.layout.variances])
        self.bias = np.zeros(self.layout.size)
        self._parameters: dict[bytes, list[ParameterColumns]] = {}

    def parameter_columns(self, positions: IndexArray) -> list[ParameterColumns]:
        """The columns of some sorted positions in each batch."""
        key = positions.tobytes()
        if key not in self._parameters:
            data = self.problem.data
            if len(self._parameters) * len(positions) * (len(data.times) + len(data.visits)) > _CACHED_VALUES:
                self.forget()
            self._parameters[key] = [ParameterColumns.of(batch, positions) for batch in self.batches]
        return self._parameters[key]

    def forget(self) -> None:
        """Free the memory of the cached columns."""
        self._parameters.clear()

    def system(self, bound: Bound, positions: IndexArray) -> System:
        score, information = bound.system(self.parameter_columns(positions))
        return System(score + self.bias[positions], information)

    def variance_system(self, bound: Bound) -> System:
        score, information = bound.variance_system()
        return System(score + self.bias[self.layout.variances], information)

    def value(self, bound: Bound) -> float:
        """The objective without the penalty."""
        return bound.value + float(self.bias @ bound.theta)

    def update_bias(self, bound: Bound, penalty: FloatArray, tolerated_bias: float) -> float:
        """Set ``bias`` for the terms that are in the model, unless it is negligible. Returns what to tolerate next."""
        if not self.part.hazard or tolerated_bias == np.inf or (rough := rough_bias(bound)) <= tolerated_bias:
            return tolerated_bias
        in_model = self.learners.positions(self.learners.unshrunk | self.learners.nonzero(bound.theta))
        bias = Bias.at(self.problem.data.part(self.part.markers), bound, self.parameter_columns(in_model), penalty)
        if tolerated_bias and (tolerated_bias := bias.tolerated_bias(rough)):
            return tolerated_bias
        self.bias = bias.slope
        return 0.0

    def unbiased(self, optimum: Start) -> NullModel:
        """The exact maximum in place of the bound's, if the two differ and the likelihood has one."""
        bound = Bound.at(self.batches, optimum.theta, tolerance=1e-5)
        first = first_tolerated_bias(bound) if self.part.hazard else TOLERATED_BIAS
        if tolerated_bias := self.update_bias(bound, optimum.penalty, first):
            return NullModel(*optimum, tolerated_bias)
        theta = exact_maximum(self.problem.data.part(self.part.markers), bound, self.free, optimum.penalty)
        return NullModel(*optimum, np.inf) if theta is None else NullModel(theta, optimum.penalty, 0.0)

    def optimum(self, tolerance: float, near: NullModel | None) -> Start:
        """The maximum over the unshrunk parameters; ``near`` is a start for the whole model."""
        start = None if near is None else Start(near.theta[self.index], near.penalty[self.index])
        return variational_optimum(self.batches, self.free, self.smooth, tolerance, start)

    def smoothed(self, bound: Bound, penalty: FloatArray) -> FloatArray:
        """The penalties, with those of the unshrunk splines chosen anew."""
        out = penalty.copy()
        blocks = [np.searchsorted(self.free, block) for block in self.smooth]
        if blocks:
            system, least = self.system(bound, self.free), least_penalty(self.batches)[self.free]
            variance = bound.score_variance(self.parameter_columns(self.free))
            out[self.free] = choose_penalty(bound.theta[self.free], system, penalty[self.free], blocks, least, variance)
        return out

    def line_search(self, start: Bound, step: FloatArray, penalty: FloatArray) -> Bound | None:
        """The bound after a step, which is shortened until it loses nothing; None if no share of it will do."""
        least = self.value(start) - 0.5 * penalty @ start.theta**2 - _SLACK
        for attempt in range(_MOST_SHORTENINGS):
            theta = inside_bounds(start.theta + step / 3**attempt, self.batches)
            bound = Bound.at(self.batches, theta, start.posteriors, tolerance=1e-6)
            if self.value(bound) - 0.5 * penalty @ theta**2 >= least:
                return bound
        return None

    def undetermined(self, theta: FloatArray, penalty: FloatArray) -> IndexArray:
        """The unshrunk positions that only the weak ridge keeps finite. All three refer to the whole model."""
        free = self.index[self.free]
        is_ridged = (penalty[free] > 0) & ~self.learners.smooth[self.learners.owner(self.free)]
        if not is_ridged.any():
            return free[:0]
        system = self.system(Bound.at(self.batches, theta[self.index], tolerance=1e-3), self.free)
        errors = np.sqrt(safe_inverse(system.information + np.diag(penalty[free])).diagonal())
        return free[is_ridged & (errors * sensitivity(self.problem.data)[free] > _LOOSE)]


def null_model(problem: Problem, near: NullModel | None = None, each: Callable[[], object] = lambda: None) -> NullModel:
    """The start of the path: the unshrunk parameters at their optimum, and all others 0.

    ``near`` is the null model of a data set that holds these subjects. Markers outside the hazard keep its
    estimates, to which the events have contributed nothing. ``each`` is called after every part.
    """
    size = problem.data.layout.size
    theta, penalty = (np.zeros(size), np.zeros(size)) if near is None else (near.theta.copy(), near.penalty.copy())
    tolerated_bias = np.inf  # a search for the stop needs only the rough course of its paths
    for part in problem.parts():
        if part.hazard or near is None:
            submodel = Submodel(problem, part)
            with_hazard = _FIRST_TOLERANCE if near is None else _SUBSET_TOLERANCE
            optimum = submodel.optimum(with_hazard if part.hazard else _OUTSIDE_TOLERANCE, near)
            estimate, penalty[submodel.index] = optimum
            if part.hazard and problem.trust_region != "wide":
                estimate, _, tolerated_bias = submodel.unbiased(optimum)
            theta[submodel.index[submodel.always_moving]] = estimate[submodel.always_moving]
        each()
    return NullModel(theta, penalty, tolerated_bias)
