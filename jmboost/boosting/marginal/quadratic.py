"""The bound as a quadratic function of a few learners, with the unshrunk parameters profiled out."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.derivatives.bound import Bound
from ...likelihood.maximum.newton import safe_inverse, step_limit
from .ranking import Statistic, redundant_below
from .submodel import Submodel


class QuadraticModel:
    """With the score U and the information I of the learners' coefficients (c) and the unshrunk ones (f):

        score       = U_c - I_cf I_ff^-1 U_f
        information = I_cc - I_cf I_ff^-1 I_fc

    A change d of the coefficients lowers the score by information d, and moves the unshrunk parameters to their
    new optimum, by I_ff^-1 (U_f - I_fc d). ``chosen`` holds sorted learners of the submodel. ``added`` is further
    information for the sparse ones, by their numbers in the whole model.
    """

    def __init__(
        self, submodel: Submodel, bound: Bound, penalty: FloatArray, chosen: IndexArray, added: Mapping[int, FloatArray]
    ) -> None:
        self.chosen, self.free, self.size = chosen, submodel.free, submodel.layout.size
        self.positions = submodel.learners.positions(chosen)
        both = np.union1d(self.positions, self.free)
        score, information = submodel.system(bound, both)
        columns = np.searchsorted(both, self.positions)
        free = np.searchsorted(both, self.free)

        cross, block = information[free][:, columns], information[columns][:, columns]
        inverse = safe_inverse(information[free][:, free] + np.diag(penalty[self.free]))
        self.free_variances = inverse.diagonal()
        self._newton = inverse @ (score[free] - (penalty * bound.theta)[self.free])
        self._projection = inverse @ cross
        self.score = score[columns] - self._newton @ cross
        self.information = block - cross.T @ self._projection
        self.change = np.zeros(len(columns))

        sizes = submodel.learners.size[chosen]
        self._edges = np.concatenate([[0], np.cumsum(sizes)]).tolist()
        for number, (first, last) in zip(submodel.numbers[chosen].tolist(), pairwise(self._edges), strict=True):
            if number in added:
                self.information[first:last, first:last] += added[number]
        self.statistic = Statistic.of(
            submodel.learners.subset(chosen),
            np.ones(len(chosen), dtype=bool),
            redundant_below(block.diagonal(), self._projection.T, penalty[self.free]),
            self.information.diagonal(),
            lambda at: self.information[np.ix_(at, at)],
        )

    def boost(self, which: int, share: float) -> float:
        """Move the learner ``chosen[which]`` by a share of its Newton step. Returns the gain."""
        columns = slice(self._edges[which], self._edges[which + 1])
        change = share * self.statistic.newton_step(which, self.score[columns])
        fall = self.information[:, columns] @ change
        gain = float(change @ (self.score[columns] - 0.5 * fall[columns]))
        self.change[columns] += change
        self.score -= fall
        return gain

    def step(self, change: FloatArray, of_variances: FloatArray | None = None) -> FloatArray:
        """The step of the whole parameter vector for a change of the learners' coefficients, and a step of the rest."""
        out = np.zeros(self.size) if of_variances is None else of_variances.copy()
        out[self.positions], out[self.free] = change, self._newton - self._projection @ change
        return out * step_limit(out)
