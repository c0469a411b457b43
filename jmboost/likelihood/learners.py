"""The base-learners: runs of the parameter vector that are selected, shrunk and penalised together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, IndexArray, Mask


@dataclass(frozen=True)
class Learners:
    """One entry for each learner. Together they cover the coefficients and associations, in order.

    All causes have the same columns. The learners on those that a cause's model lacks are not ``used``: they stay 0,
    are never unshrunk, and are neither picked nor estimated.
    """

    start: IndexArray
    size: IndexArray
    smooth: Mask  # has an identity penalty, which the spline basis is built for
    unshrunk: Mask  # the marginal booster fits it in full from the start
    candidate: IndexArray  # learners with the same value of 0 or more are one term in several predictors
    used: Mask

    def __len__(self) -> int:
        return len(self.start)

    @property
    def n_positions(self) -> int:
        return int(self.start[-1] + self.size[-1])

    @property
    def is_used_position(self) -> Mask:
        """``used`` for each position."""
        return np.repeat(self.used, self.size)

    def positions(self, which: IndexArray | Mask | Sequence[int]) -> IndexArray:
        """The parameter positions of some learners, given by number or by mask."""
        chosen = which if isinstance(which, np.ndarray) else np.array(which, dtype=int)
        start, size = self.start[chosen], self.size[chosen]
        return np.arange(size.sum()) + np.repeat(start - np.cumsum(size) + size, size)

    def owner(self, positions: IndexArray) -> IndexArray:
        """The learner that holds each position."""
        return np.searchsorted(self.start, positions, side="right") - 1

    def nonzero(self, theta: FloatArray | Mask) -> Mask:
        """Which learners have a coefficient other than 0."""
        return np.logical_or.reduceat(theta[: self.n_positions] != 0, self.start)

    def shrunk_nonzero(self, theta: FloatArray | Mask) -> Mask:
        """The same, but only among those that a booster has to pick."""
        return self.nonzero(theta) & ~self.unshrunk & self.used

    def smooth_blocks(self, which: Mask) -> list[IndexArray]:
        """The positions of each smooth learner among ``which``."""
        return [self.positions([j]) for j in np.flatnonzero(which & self.smooth).tolist()]

    def subset(self, which: IndexArray) -> Learners:
        """Some learners, with their positions numbered from 0."""
        size = self.size[which]
        start = np.cumsum(size) - size
        return Learners(start, size, self.smooth[which], self.unshrunk[which], self.candidate[which], self.used[which])

    def within(self, positions: IndexArray) -> tuple[Learners, IndexArray]:
        """The learners of a part of the model that has these sorted positions, and their numbers here."""
        kept = np.unique(self.owner(positions[positions < self.n_positions]))
        return self.subset(kept), kept
