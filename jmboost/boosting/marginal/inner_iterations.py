"""The iterations that are taken on one quadratic model, between two passes over the data.

The trust region is a gain in log-likelihood, up to which the model is believed. If it is 0, there is one iteration.
A learner's statistic is its U^2 / I.
"""

from __future__ import annotations

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.derivatives.bound import Bound
from ...likelihood.maximum.newton import safe_inverse
from .quadratic import QuadraticModel
from .scores import SHORTLIST, ScoreStatistics
from .submodel import Submodel

_SHORTLIST_BY_MARKER = 8  # learners in the quadratic model outside the hazard, where all markers move at once
_OUTSIDER = 0.85  # the iterations end when their best statistic is below this share of that of any other learner


def _shortlist(submodel: Submodel, statistics: ScoreStatistics, entered: Mask, trusted_gain: float) -> IndexArray:
    """The learners of the submodel that may be picked before the next pass over the data, sorted."""
    values = statistics.values[submodel.numbers]
    is_best = submodel.numbers == statistics.best
    if not trusted_gain:
        return np.flatnonzero(is_best)
    if submodel.part.hazard:
        # A gain g lowers the best statistic by 2 g, so a learner further behind cannot catch up in the trust region.
        is_near = values > _OUTSIDER * statistics.largest - 2 * trusted_gain
        # A marker that is not yet in the hazard has a second statistic (see ``CandidateScores``), which needs the data.
        is_newcomer = submodel.problem.newcomers(entered)[submodel.numbers]
        values = values * (is_best | (is_near & ~is_newcomer))
        count = SHORTLIST
    else:
        count = _SHORTLIST_BY_MARKER * len(submodel.part.markers)
    best = np.argsort(-values, kind="stable")[:count]
    return np.sort(best[values[best] > 0])


def _scoring_step(bound: Bound, submodel: Submodel) -> FloatArray:
    """The step of the variances, as one of the whole vector."""
    score, information = submodel.variance_system(bound)
    step = np.zeros(submodel.layout.size)
    step[submodel.layout.variances] = safe_inverse(information) @ score
    return step


class InnerIterations:
    """The iterations of one submodel from the parameters of ``bound``, among a shortlist of its learners.

    It changes ``statistics`` in place, so that the statistics of the shortlist stay up to date. The variances take
    one scoring step, together with the first iteration.
    """

    def __init__(
        self, submodel: Submodel, bound: Bound, penalty: FloatArray, statistics: ScoreStatistics, entered: Mask
    ) -> None:
        self._problem, self._statistics, self._has_hazard = submodel.problem, statistics, submodel.part.hazard
        self.start = bound.theta
        self.trusted_gain = self._problem.trusted_gain(statistics.largest, self._has_hazard)
        shortlist = _shortlist(submodel, statistics, entered, self.trusted_gain)
        self._model = QuadraticModel(submodel, bound, penalty, shortlist, statistics.added_information)
        self._of_variances = _scoring_step(bound, submodel)
        self._numbers = submodel.numbers[self._model.chosen]  # in the whole model
        self._markers = self._problem.marker[self._numbers]
        self._gains = np.zeros(len(self._numbers))

    @property
    def step(self) -> FloatArray:
        """From ``start`` to the current parameters."""
        return self._model.step(self._model.change, self._of_variances)

    @property
    def moved(self) -> IndexArray:
        """The learners of the submodel that have been picked."""
        return self._model.chosen[self._model.statistic.learners.nonzero(self._model.change)]

    def share_taken(self, theta: FloatArray) -> float:
        """The share of the learners' change that ``theta`` has made."""
        change = self._model.change
        return float((theta - self.start)[self._model.positions] @ change / (change @ change + 1e-300))

    def advance(self, level: float) -> dict[int, float]:
        """Boost the best learner; outside the hazard, that of every marker whose statistic reaches ``level``.

        Returns the gain of each, by its number in the submodel.
        """
        values = self._statistics.values[self._numbers]
        if self._has_hazard:
            picks = [int(values.argmax())]
        else:
            order = np.argsort(-values, kind="stable")
            best = order[np.unique(self._markers[order], return_index=True)[1]]
            picks = best[values[best] >= level].tolist()
        gains = [self._model.boost(pick, self._problem.step) for pick in picks]
        self._gains[picks] += gains
        return dict(zip(self._model.chosen[picks].tolist(), gains, strict=True))

    def goes_on(self) -> bool:
        """Update the statistics from the quadratic model, and say whether it can be trusted with the next pick.

        That needs a gain within the trust region, and a pick that beats the best shadow and comes close to the
        best learner outside the shortlist. Those two keep their statistics from the last pass over the data.
        """
        gain = self._gains.sum() if self._has_hazard else np.bincount(self._markers, self._gains).max()
        if not self.trusted_gain or gain >= self.trusted_gain:
            return False
        model, statistics = self._model, self._statistics
        statistics.values[self._numbers] = 0.0
        best_outsider = statistics.values.max()

        has_entered = model.statistic.learners.nonzero(self.start[model.positions] + model.change)
        values = model.statistic.values(model.score, has_entered)
        statistics.values[self._numbers] = values
        statistics.best = int(self._numbers[values.argmax()])
        return bool(values.max() > max(statistics.best_shadow, _OUTSIDER * best_outsider))
