"""Non-cyclic, likelihood-based boosting: in each iteration the learner with the largest score statistic moves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._types import IndexArray, Mask
from ...likelihood.candidates.associations import Trajectories
from ...likelihood.derivatives.bound import Bound
from ...likelihood.integral.subjects import Part
from ...likelihood.maximum.identification import has_diverged, hazard_runs_away
from .problem import Problem, State
from .submodel import Submodel
from .submodel_booster import SubmodelBooster

_SAME_ITERATION = 0.8  # a step of 0.1 leaves this share of a statistic
_NEGLIGIBLE = 0.01  # a statistic of a tenth of a standard error


class MarginalBooster:
    """The hazard is fitted together with the markers that reach it.

    With independent random effects every other marker is a mixed model of its own, which needs no update until
    one of its terms is picked. Thousands of such markers must not use up the iterations, so each of them moves in
    the same iteration if its statistic is nearly the largest. In probing they are held against their own shadows.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = problem, state
        joint, *others = problem.parts(state.theta)
        self._outside = Trajectories(problem.batches) if others else None
        self._others = [booster for part in others for booster in self._outside_boosters(part)]
        self._joint = SubmodelBooster(Submodel(problem, joint), state, self._outside)

    def _outside_boosters(self, part: Part) -> list[SubmodelBooster]:
        """A booster for some markers outside the hazard, or none if they have nothing to select."""
        assert self._outside is not None
        submodel = Submodel(self.problem, part)
        if submodel.usable.any():
            return [SubmodelBooster(submodel, self.state, self._outside)]
        self._outside.update(part, Bound.at(submodel.batches, self.state.theta[submodel.index], tolerance=1e-3))
        return []

    @property
    def entered(self) -> Mask:
        """Which learners have been selected."""
        return self.problem.learners.shrunk_nonzero(self.state.theta)

    def run(self, stop: int, each: Callable[[], object] = lambda: None) -> State:
        """Boost up to iteration ``stop``, or until nothing is left to pick. ``each`` is called after each one."""
        while self.state.iteration < stop and not self.state.finished:
            if self._is_futile():
                self.state.finished = True
            else:
                self._iterate()
                each()
        return self.state

    def _is_futile(self) -> bool:
        is_probing = self.problem.shadows is not None
        return hazard_runs_away(self.problem.data.layout, self.state.theta) or (is_probing and self.state.is_idle)

    def _is_idle(self, best_outside: float) -> bool:
        """Whether nothing is left to gain, or a marker of the hazard is fitted exactly, which makes all steps tiny."""
        submodel = self._joint.submodel
        is_negligible = max(best_outside, self._joint.statistics.largest) < _NEGLIGIBLE
        return is_negligible or has_diverged(submodel.batches[0], self.state.theta[submodel.index])

    def _iterate(self) -> None:
        best_shadow = max((booster.statistics.best_shadow for booster in self._others), default=0.0)
        best_outside = max((booster.statistics.largest for booster in self._others), default=0.0)
        level = max(_SAME_ITERATION * best_outside, best_shadow) if best_outside > best_shadow else 0.0

        has_moved = self._joint_moves(level)
        self.state.idle = self.state.idle + 1 if self._is_idle(best_outside) else 0
        if has_moved:
            level = max(level, best_shadow, _SAME_ITERATION * self._joint.statistics.largest)
            self._joint.advance(level)
        for booster in self._others:
            if booster.statistics.largest > best_shadow and booster.statistics.largest >= level:
                booster.advance(level)
                has_moved = True
        if has_moved and not self.state.finished:
            self.state.recorder.close_iteration()
        else:
            self.state.finished = True

    def _joint_moves(self, level: float) -> bool:
        """Whether the part with the hazard has a pick above this level. A marker joins it for the pick if need be."""
        while (statistics := self._joint.statistics).has_pick and statistics.largest > level:
            if statistics.best in self._joint.submodel.numbers:
                return True
            self._admit(statistics.best)
        return False

    def _admit(self, association: int) -> None:
        """Move the marker of an association into the part with the hazard."""
        marker = int(self.problem.marker[association])
        for booster in [other for other in self._others if marker in other.submodel.part.markers]:
            self._others.remove(booster)
            if rest := tuple(k for k in booster.submodel.part.markers if k != marker):
                self._others += self._outside_boosters(Part(rest, False))
        joint = Part(tuple(sorted([*self._joint.submodel.part.markers, marker])), True)
        self._joint = SubmodelBooster(Submodel(self.problem, joint), self.state, self._outside, entering=association)


def undetermined(problem: Problem, state: State) -> IndexArray:
    """The unshrunk positions that have no finite estimate."""
    submodels = (Submodel(problem, part) for part in problem.parts(state.theta))
    return np.concatenate([submodel.undetermined(state.theta, state.penalty) for submodel in submodels])
