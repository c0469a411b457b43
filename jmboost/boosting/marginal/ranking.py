"""The score statistics U' I^-1 U by which the learners compete."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.learners import Learners
from ...likelihood.maximum.start import WEAK_RIDGE
from ..degrees import one_degree

_REDUNDANT = 1e-8  # a learner that keeps a smaller share of its information beside the profiled terms repeats them
_LARGEST_TAIL = 1000.0  # of a chi-squared value whose tail probability does not underflow


def redundant_below(plain: FloatArray, projection: FloatArray, penalty: FloatArray) -> FloatArray:
    """The profiled information up to which a column only repeats the profiled parameters, (columns,).

    ``plain`` is its information before profiling, and ``projection`` (columns, profiled) its regression on them. Their
    weak ridge leaves some information even to a column that is constant within strata.
    """
    return _REDUNDANT * np.abs(plain) + 2 * projection**2 @ np.minimum(penalty, WEAK_RIDGE) + 1e-12


@dataclass(frozen=True)
class Statistic:
    """Turns the profiled scores of some learners' columns into one statistic for each learner.

    A learner of several columns is shrunk to one degree of freedom.
    """

    learners: Learners
    inverse: FloatArray  # (learners,), of the information of a single column; 0 for all others
    groups: IndexArray  # the learners of several columns that can be picked
    group_positions: IndexArray  # (groups, k), padded
    group_roots: FloatArray  # (groups, k, k): the statistic is |root' U|^2
    group_df: FloatArray  # without an effect, df times the statistic is about chi-squared on df

    @classmethod
    def of(
        cls,
        learners: Learners,
        usable: Mask,
        floor: FloatArray,
        profiled: FloatArray,
        information: Callable[[IndexArray], FloatArray],
    ) -> Statistic:
        """``profiled`` is each column's information and ``information`` that of several; see ``redundant_below``."""
        is_single = usable & (learners.size == 1) & (profiled > floor)[learners.start]
        inverse = is_single / np.where(is_single, profiled[learners.start], 1.0)

        groups = np.flatnonzero(usable & (learners.size > 1))
        width = int(learners.size[groups].max(initial=1))
        positions = np.zeros((len(groups), width), dtype=int)
        roots = np.zeros((len(groups), width, width))
        df = np.ones(len(groups))
        for row, learner in enumerate(groups.tolist()):
            at = learners.positions([learner])
            basis, shrink = one_degree(information(at), floor[at].max(), learners.smooth[learner])
            positions[row, : len(at)], roots[row, : len(at), : len(at)] = at, basis * np.sqrt(shrink)
            df[row] = 1 / (shrink @ shrink) if shrink.any() else 1.0
        return cls(learners, inverse, groups, positions, roots, df)

    def values(self, score: FloatArray, entered: Mask | None = None) -> FloatArray:
        """One statistic for each learner, 0 for those that cannot be picked."""
        out = score[self.learners.start] ** 2 * self.inverse
        if len(self.groups):
            plain = (np.einsum("gkj,gk->gj", self.group_roots, score[self.group_positions]) ** 2).sum(axis=1)
            # One degree of freedom evens out only the mean: a factor's statistic would still beat a numeric
            # column's in two draws of three. So it competes with the value of equal tail probability.
            total = plain * self.group_df
            tail = chdtrc(self.group_df, np.minimum(total, _LARGEST_TAIL))
            fair = np.where(total < _LARGEST_TAIL, chdtri(1, tail), total)
            # That value can be tiny; the floors let such a term be fitted to the end all the same.
            least = plain / 100 if entered is None else np.where(entered[self.groups], plain, plain / 100)
            out[self.groups] = np.maximum(fair, least)
        return out

    def roots(self, learners: IndexArray) -> FloatArray:
        """For m learners of k columns each, (m, k, k): without an effect, |root' U|^2 is about chi-squared."""
        size = self.learners.size[learners[0]]
        if size == 1:
            return np.sqrt(self.inverse[learners])[:, None, None]
        rows = np.searchsorted(self.groups, learners)
        return self.group_roots[rows, :size, :size] * np.sqrt(self.group_df[rows])[:, None, None]

    def newton_step(self, learner: int, score: FloatArray) -> FloatArray:
        """I^-1 U for the score of one learner's columns."""
        if len(score) == 1:
            return score * self.inverse[learner]
        root = self.group_roots[np.searchsorted(self.groups, learner), : len(score)]
        return root @ (score @ root)


@dataclass(frozen=True)
class Ranking:
    """The slowly changing part of the statistics of many columns, with some parameters profiled out."""

    profiled: IndexArray  # the positions of those parameters
    projection: FloatArray  # (columns, profiled)
    statistic: Statistic

    @classmethod
    def of(
        cls,
        learners: Learners,
        usable: Mask,
        profiled: IndexArray,
        penalty: FloatArray,
        inverse: FloatArray,
        cross: FloatArray,
        diagonal: FloatArray,
        information: Callable[[IndexArray], FloatArray],
    ) -> Ranking:
        """``inverse`` is that of the profiled parameters' information, and ``cross`` (columns, profiled) the
        information between them and the columns. ``diagonal`` and ``information`` are those of single columns, and of
        several together, before profiling.
        """
        projection = cross @ inverse
        left = diagonal - (projection * cross).sum(axis=1)
        floor = redundant_below(diagonal, projection, penalty[profiled])
        statistic = Statistic.of(
            learners, usable, floor, left, lambda at: information(at) - projection[at] @ cross[at].T
        )
        return cls(profiled, projection, statistic)

    def profiled_score(self, score: FloatArray, model_score: FloatArray) -> FloatArray:
        """From the columns' ``score``, and ``model_score``, which is that of the submodel's parameters."""
        return score - self.projection @ model_score[self.profiled]
