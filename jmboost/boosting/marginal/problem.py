"""What a run of the marginal booster is given, and what it has done so far."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.data import Batch, JointData
from ...likelihood.integral.subjects import Part, batch_groups, independent_parts
from ...likelihood.learners import Learners
from ..path import Recorder
from ..shadows import Shadows

_TYPICAL_MARKERS = 8  # that are computed together, for the size of the batches
_TYPICAL_COLUMNS = 4
_FAR_FROM_THE_STOP = 50.0  # a statistic of seven standard errors
_MOST_IDLE = 100  # iterations

TrustRegion = Literal["none", "narrow", "wide"]


@dataclass(frozen=True)
class Problem:
    """With ``shadows``, boosting ends as soon as one of them would be picked.

    Within a trust region, several iterations are taken on one quadratic model; with "none", each returns to the data.
    A "wide" region grows while the statistics are so large that no stopping rule would stop.
    """

    data: JointData
    learners: Learners
    step: float
    trust_region: TrustRegion = "none"
    shadows: Shadows | None = None

    @cached_property
    def _groups(self) -> list[IndexArray]:
        markers = range(len(self.data.markers))
        return batch_groups(
            self.data, markers if self.data.correlated else markers[:_TYPICAL_MARKERS], _TYPICAL_COLUMNS
        )

    @cached_property
    def batches(self) -> list[Batch]:
        return [self.data.batch(subjects) for subjects in self._groups]

    @cached_property
    def shadow_batches(self) -> list[Batch]:
        return [] if self.shadows is None else [self.shadows.data.batch(subjects) for subjects in self._groups]

    @cached_property
    def usable(self) -> Mask:
        """The learners that can be picked: those that are shrunk and have a column that varies."""
        return self.learners.shrunk_nonzero(self.data.varies())

    @cached_property
    def marker(self) -> IndexArray:
        """The marker of each learner; -1 for the terms of the hazard."""
        return self.data.layout.marker_of(self.learners.start)

    @cached_property
    def is_association(self) -> Mask:
        return self.learners.start >= self.data.layout.first_alpha

    @cached_property
    def allocates(self) -> bool:
        """Whether some terms are candidates for several predictors."""
        return bool((self.learners.candidate >= 0).any())

    @property
    def takes_single_steps(self) -> bool:
        return self.trust_region == "none" or self.allocates

    def trusted_gain(self, statistic: float, has_hazard: bool) -> float:
        """The gain in log-likelihood up to which the quadratic model is trusted, given the best statistic.

        A gain of n / 100 changes a variance by about 2%, and one of 0.04 for each event moves the log hazards
        by a standard deviation of about 0.3. Outside the hazard the region is always wide: given their variances,
        the quadratic model of normal markers is exact.
        """
        if self.takes_single_steps:
            return 0.0
        narrow = min(0.01 * self.data.n, 0.04 * float(self.data.weighted(self.data.event).sum()))
        is_wide = self.trust_region == "wide" or not has_hazard
        return max(narrow, statistic - _FAR_FROM_THE_STOP) if is_wide else narrow

    def newcomers(self, entered: Mask) -> Mask:
        """The associations of the markers that are not yet in the hazard."""
        in_hazard = self.marker[self.is_association & (entered | self.learners.unshrunk)]
        return self.is_association & ~np.isin(self.marker, in_hazard)

    def parts(self, theta: FloatArray | None = None) -> list[Part]:
        """The independent parts of the model, first the one with the hazard and the markers that reach it."""
        if len(self.data.markers) == 1:
            return [Part((0,), True)]
        in_model = self.learners.unshrunk if theta is None else self.learners.unshrunk | self.learners.nonzero(theta)
        return independent_parts(self.data, self.marker[in_model & self.is_association])


class NullModel(NamedTuple):
    """The start of a path. The sets are those of ``State``."""

    theta: FloatArray
    penalty: FloatArray
    tolerated_bias: float


@dataclass
class State:
    """All that is needed to go on boosting. It is small, so that it can travel between workers."""

    recorder: Recorder
    penalty: FloatArray  # on the square of each position, halved
    tolerated_bias: float  # the rough bias of the bound up to which it is left alone; 0 once it is being removed
    moves: Counter[int] = field(default_factory=Counter)  # of each candidate between predictors
    finished: bool = False
    stalled: bool = False  # some part has stopped because its steps no longer raised the bound
    idle: int = 0  # iterations in a row that could achieve next to nothing

    @classmethod
    def at(cls, start: NullModel) -> State:
        recorder = Recorder(len(start.theta))
        recorder.update(np.arange(len(start.theta)), start.theta)
        recorder.close_iteration()
        return cls(recorder, start.penalty.copy(), start.tolerated_bias)

    @property
    def theta(self) -> FloatArray:
        return self.recorder.theta

    @property
    def is_idle(self) -> bool:
        """Whether a search that waits for a shadow, or for a further term, should give up."""
        return self.idle >= _MOST_IDLE

    @property
    def iteration(self) -> int:
        """The last one that is finished."""
        return self.recorder.closed - 1
