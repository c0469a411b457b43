"""The boosting iterations of one submodel. Each pass over the data has three steps:

1. Take the score statistic of every learner.
2. Move the best learner, or several in turn, on a quadratic model of the bound.
3. Evaluate the bound there, and shorten the step if it has fallen.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, Mask
from ...likelihood.candidates.associations import Trajectories
from ...likelihood.derivatives.bound import Bound
from .allocation import reallocated
from .inner_iterations import InnerIterations
from .problem import State
from .scores import EXHAUSTED, CandidateScores, ScoreStatistics
from .submodel import Submodel

_REFRESH_EVERY = 20  # iterations, after which the information of the ranking is computed anew
_REFRESH_GAIN = 0.5  # the same for a gain in the bound, by subject and marker; it changes the variances severalfold
_LEAST_SHARE = 0.05  # of a step
_MOST_CUT_SHORT = 30


class _Pass(NamedTuple):
    """What the last pass over the data found."""

    statistics: ScoreStatistics
    inner: InnerIterations | None  # None if this part has no learner of its own to pick


class SubmodelBooster:
    """``outside`` holds the trajectories of the markers outside the hazard. The part with the hazard reads them,
    and the others keep them up to date. ``entering`` is the learner for which a marker has just joined this part.
    """

    def __init__(self, submodel: Submodel, state: State, outside: Trajectories | None, entering: int = -1) -> None:
        self.submodel, self._problem, self._state, self._outside = submodel, submodel.problem, state, outside
        self._is_entering = np.arange(len(self._problem.learners)) == entering
        self._scores = CandidateScores(submodel, outside if submodel.part.hazard else None)
        self._penalty = state.penalty[submodel.index]
        self._refreshed = (-_REFRESH_EVERY, 0.0)  # the iteration, and the bound at that time
        self._cut_short = 0  # steps in a row
        self._pass: _Pass | None = None if submodel.part.hazard else self._pass_over_data()

    @cached_property
    def _bound(self) -> Bound:
        """At the last evaluation of the data."""
        return Bound.at(self.submodel.batches, self._state.theta[self.submodel.index], tolerance=1e-5)

    @property
    def _entered(self) -> Mask:
        return self._problem.learners.shrunk_nonzero(self._state.theta) | self._is_entering

    @property
    def statistics(self) -> ScoreStatistics:
        """The statistics of the learners that this part could pick now."""
        self._pass = self._pass or self._pass_over_data()
        return self._pass.statistics

    def _pass_over_data(self) -> _Pass:
        """Return to the data: rank all learners, and set up the quadratic model of the best."""
        submodel, is_stale = self.submodel, self._is_stale()
        statistics = self._score_statistics(refresh=is_stale)
        if not statistics.has_pick and not is_stale:  # do not stop on stale information
            statistics = self._score_statistics(refresh=True)

        inner = None
        if statistics.has_pick and statistics.best in submodel.numbers:
            inner = InnerIterations(submodel, self._bound, self._penalty, statistics, self._entered)
        if self._outside is not None and not submodel.part.hazard:
            self._outside.update(submodel.part, self._bound)
            del self._bound  # the posteriors of thousands of markers would fill the memory
            submodel.forget()
        return _Pass(statistics, inner)

    def _is_stale(self) -> bool:
        iteration, value = self._refreshed
        markers = 1 if self.submodel.part.hazard else len(self.submodel.part.markers)
        return (
            self._state.iteration - iteration >= _REFRESH_EVERY
            or self._bound.value - value > _REFRESH_GAIN * self._problem.data.n * markers
            or not self._scores.is_guarded_against(self._entered)
        )

    def _score_statistics(self, refresh: bool) -> ScoreStatistics:
        if refresh:
            candidate = self._problem.learners.candidate
            for number in np.unique(candidate[self._entered & (candidate >= 0)]):
                self._reallocate(number)
            self._penalty = self.submodel.smoothed(self._bound, self._penalty)
            self._state.penalty[self.submodel.index] = self._penalty
            self._state.tolerated_bias = self.submodel.update_bias(
                self._bound, self._penalty, self._state.tolerated_bias
            )
            self._scores.refresh(self._bound, self._penalty, self._entered)
            self._refreshed = self._state.iteration, self._bound.value
        return self._scores.statistics(self._bound, self._penalty, self._entered)

    def advance(self, level: float) -> None:
        """Take one iteration; ``level`` is that of ``InnerIterations.advance``."""
        assert self._pass is not None and self._pass.inner is not None
        inner = self._pass.inner
        gains = inner.advance(level)
        if inner.trusted_gain:
            self._record(inner.start + inner.step, gains)
        if not inner.goes_on():
            self._accept(inner)

    def _accept(self, inner: InnerIterations) -> None:
        """Evaluate the bound where the inner iterations have led, and go back a part of the way if it has fallen."""
        submodel, moved = self.submodel, inner.moved.tolist()
        start = self._bound if submodel.part.hazard else Bound.at(submodel.batches, inner.start)
        reached = submodel.line_search(start, inner.step, self._penalty)
        if reached is None or self._has_stalled(inner, reached):
            self._record(inner.start, dict.fromkeys(moved, 0.0))
            self._pass = _Pass(ScoreStatistics(np.zeros(1), EXHAUSTED), None)
            self._state.stalled = True
            self._state.finished |= submodel.part.hazard  # the others can go on without one of them
            return

        # Inner iterations have logged their predicted gains. A single step gets the gain that was measured.
        self._bound = reached
        gain = 0.0 if inner.trusted_gain else max(submodel.value(reached) - submodel.value(start), 0.0)
        self._record(reached.theta, dict.fromkeys(moved, gain))
        for number in submodel.learners.candidate[moved]:
            if number >= 0:
                self._reallocate(number)
        self._pass = None if submodel.part.hazard else self._pass_over_data()

    def _has_stalled(self, inner: InnerIterations, reached: Bound) -> bool:
        """Whether so many steps in a row were cut to a small share of their length that the path is not moving."""
        self._cut_short = self._cut_short + 1 if inner.share_taken(reached.theta) < _LEAST_SHARE else 0
        return self._cut_short >= _MOST_CUT_SHORT

    def _record(self, theta: FloatArray, gains: dict[int, float]) -> None:
        """Log the parameters of some learners, each with its gain, and those that move in every iteration."""
        submodel, recorder = self.submodel, self._state.recorder
        for learner, gain in gains.items():
            first = submodel.learners.start[learner]
            columns = slice(first, first + submodel.learners.size[learner])
            recorder.update(submodel.index[columns], theta[columns], gain)
        recorder.update(submodel.index[submodel.always_moving], theta[submodel.always_moving])

    def _reallocate(self, candidate: int) -> None:
        chosen = np.flatnonzero(self.submodel.learners.candidate == candidate)
        moved = reallocated(self.submodel, self._bound, self._penalty, chosen, self._state.moves[candidate])
        if moved is not None:
            self._state.moves[candidate] += 1
            self._bound = moved
            self._record(moved.theta, dict.fromkeys(chosen.tolist(), 0.0))
