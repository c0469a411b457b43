"""One part of the model on its way up: a survey of the data, a stride, and the check that the bound has risen."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, Mask
from ...likelihood.derivatives.bound import Bound
from .allocation import reallocated
from .associations import Trajectories
from .problem import State
from .stride import Stride
from .submodel import Submodel
from .survey import EXHAUSTED, Standing, Surveyor

_REFRESH_EVERY = 20  # iterations, after which the information of the ranking is computed anew
_REFRESH_GAIN = 0.5  # the same for a gain in the bound, by subject and marker; it changes the variances severalfold
_LEAST_SHARE = 0.05  # of a step
_MOST_CUT_SHORT = 30


class _Plan(NamedTuple):
    standing: Standing
    stride: Stride | None  # None if this part has no learner of its own to pick


class Climber:
    """``outside`` holds the trajectories of the markers outside the hazard. The part with the hazard reads them,
    and the others keep them up to date. ``entering`` is the learner for which a marker has just joined this part.
    """

    def __init__(self, submodel: Submodel, state: State, outside: Trajectories | None, entering: int = -1) -> None:
        self.submodel, self._problem, self._state, self._outside = submodel, submodel.problem, state, outside
        self._is_entering = np.arange(len(self._problem.learners)) == entering
        self._surveyor = Surveyor(submodel, outside if submodel.part.hazard else None)
        self._penalty = state.penalty[submodel.index]
        self._refreshed = (-_REFRESH_EVERY, 0.0)  # the iteration, and the bound at that time
        self._cut_short = 0  # steps in a row
        self._plan: _Plan | None = None if submodel.part.hazard else self._survey()

    @cached_property
    def _bound(self) -> Bound:
        """At the end of the last stride."""
        return Bound.at(self.submodel.batches, self._state.theta[self.submodel.index], tolerance=1e-5)

    @property
    def _entered(self) -> Mask:
        return self._problem.learners.shrunk_nonzero(self._state.theta) | self._is_entering

    @property
    def standing(self) -> Standing:
        """The statistics of the learners that this part could pick now."""
        self._plan = self._plan or self._survey()
        return self._plan.standing

    def _survey(self) -> _Plan:
        """Return to the data: rank all learners, and set up the quadratic model of the best."""
        submodel, is_stale = self.submodel, self._is_stale()
        standing = self._rank(refresh=is_stale)
        if not standing.has_pick and not is_stale:  # do not stop on stale information
            standing = self._rank(refresh=True)

        stride = None
        if standing.has_pick and standing.best in submodel.numbers:
            stride = Stride(submodel, self._bound, self._penalty, standing, self._entered)
        if self._outside is not None and not submodel.part.hazard:
            self._outside.update(submodel, self._bound)
            del self._bound  # the posteriors of thousands of markers would fill the memory
            submodel.forget()
        return _Plan(standing, stride)

    def _is_stale(self) -> bool:
        iteration, value = self._refreshed
        markers = 1 if self.submodel.part.hazard else len(self.submodel.part.markers)
        return (
            self._state.iteration - iteration >= _REFRESH_EVERY
            or self._bound.value - value > _REFRESH_GAIN * self._problem.data.n * markers
            or not self._surveyor.is_guarded_against(self._entered)
        )

    def _rank(self, refresh: bool) -> Standing:
        if refresh:
            candidate = self._problem.learners.candidate
            for number in np.unique(candidate[self._entered & (candidate >= 0)]):
                self._reallocate(number)
            self._penalty = self.submodel.smoothed(self._bound, self._penalty)
            self._state.penalty[self.submodel.index] = self._penalty
            self._state.tolerated_bias = self.submodel.update_bias(
                self._bound, self._penalty, self._state.tolerated_bias
            )
            self._surveyor.refresh(self._bound, self._penalty, self._entered)
            self._refreshed = self._state.iteration, self._bound.value
        return self._surveyor.standing(self._bound, self._penalty, self._entered)

    def advance(self, level: float) -> None:
        """Take one iteration; ``level`` is that of ``Stride.advance``."""
        assert self._plan is not None and self._plan.stride is not None
        stride = self._plan.stride
        gains = stride.advance(level)
        if stride.trust:
            self._record(stride.start + stride.step, gains)
        if not stride.goes_on():
            self._settle(stride)

    def _settle(self, stride: Stride) -> None:
        """Evaluate the bound where the stride has led, and go back a part of the way if it has fallen."""
        submodel, moved = self.submodel, stride.moved.tolist()
        start = self._bound if submodel.part.hazard else Bound.at(submodel.batches, stride.start)
        reached = submodel.climb(start, stride.step, self._penalty)
        if reached is None or self._creeps(stride, reached):
            self._record(stride.start, dict.fromkeys(moved, 0.0))
            self._plan = _Plan(Standing(np.zeros(1), EXHAUSTED), None)
            self._state.stalled = True
            self._state.finished |= submodel.part.hazard  # the others can go on without one of them
            return

        # A stride has logged its predicted gains. A single step gets the gain that was measured.
        self._bound = reached
        gain = 0.0 if stride.trust else max(submodel.value(reached) - submodel.value(start), 0.0)
        self._record(reached.theta, dict.fromkeys(moved, gain))
        for number in submodel.learners.candidate[moved]:
            if number >= 0:
                self._reallocate(number)
        self._plan = None if submodel.part.hazard else self._survey()

    def _creeps(self, stride: Stride, reached: Bound) -> bool:
        """Whether so many steps in a row were cut to a small share of their length that the path is not moving."""
        self._cut_short = self._cut_short + 1 if stride.share_taken(reached.theta) < _LEAST_SHARE else 0
        return self._cut_short >= _MOST_CUT_SHORT

    def _record(self, theta: FloatArray, gains: dict[int, float]) -> None:
        """Log the parameters of some learners, each with its gain, and those that move in every iteration."""
        submodel, recorder = self.submodel, self._state.recorder
        for learner, gain in gains.items():
            first = submodel.learners.start[learner]
            own = slice(first, first + submodel.learners.size[learner])
            recorder.update(submodel.index[own], theta[own], gain)
        recorder.update(submodel.index[submodel.always_moving], theta[submodel.always_moving])

    def _reallocate(self, candidate: int) -> None:
        chosen = np.flatnonzero(self.submodel.learners.candidate == candidate)
        moved = reallocated(self.submodel, self._bound, self._penalty, chosen, self._state.moves[candidate])
        if moved is not None:
            self._state.moves[candidate] += 1
            self._bound = moved
            self._record(moved.theta, dict.fromkeys(chosen.tolist(), 0.0))
