"""What a fit leaves behind. It is in the user's units, and holds no subject's data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..boosting.gradient.start import Start
from ..boosting.path import Path
from ..design.encoding import Design, Encoding
from ..likelihood.layout import Layout

CovType = Literal["nonrobust", "robust"]

_LEAST_SHAPE = 0.1


@dataclass(frozen=True)
class Counts:
    subjects: int
    visits: int  # with a value of some marker
    values: tuple[int, ...]  # by marker
    events: tuple[int, ...]  # by cause
    dropped_subjects: int
    dropped_visits: int
    intervals: int  # start-stop rows, after those that agree were merged
    clusters: int | None = None

    @classmethod
    def of(cls, design: Design) -> Counts:
        data, table = design.data, design.table
        is_used = np.zeros(len(data.visits), dtype=bool)
        for marker in data.markers:
            is_used |= marker.observed
        return cls(
            subjects=data.n,
            visits=int(is_used.sum()),
            values=tuple(int(marker.observed.sum()) for marker in data.markers),
            events=tuple(data.event.sum(axis=1).astype(int).tolist()),
            dropped_subjects=table.dropped[0],
            dropped_visits=table.dropped[1],
            intervals=len(table.intervals),
            clusters=None if table.cluster is None else len(np.unique(table.cluster)),
        )


@dataclass(frozen=True)
class Settings:
    """The options of a booster. The gradient booster has three steps and a start."""

    method: str
    step: tuple[float, ...]
    start: Start | Literal[""]
    unshrunk: Mask  # of learners

    @property
    def gradient_start(self) -> Start:
        assert self.start
        return self.start


@dataclass(frozen=True)
class Boosted:
    settings: Settings
    path: Path
    mstop: tuple[int, ...]
    chosen_by: str  # "cross-validation", "validation", "probing", or "" if the user gave it


@dataclass(frozen=True)
class Inference:
    """What maximum likelihood adds to the estimate. Cov(theta) = cov_root' cov_root."""

    loglike: float
    integration_error: float  # of the log-likelihood; 0 unless the integral is sampled, or its finest rules disagree
    converged: bool
    free: IndexArray  # the positions that were estimated: coefficients and associations, then variance parameters
    cov_root: FloatArray  # (len(free), layout.size); theta + z @ cov_root is a draw, for standard normal z
    degrees: FloatArray  # the effective degrees of freedom of each free position
    checksums: tuple[float, ...] = ()  # a few sums that identify the outcomes which were fitted
    cov_type: CovType = "nonrobust"

    @property
    def df(self) -> float:
        return float(self.degrees.sum())

    @property
    def aic(self) -> float:
        return 2 * self.df - 2 * self.loglike

    def bic(self, subjects: int) -> float:
        return float(np.log(subjects)) * self.df - 2 * self.loglike


@dataclass(frozen=True)
class Fit:
    """Exactly one of ``boosted`` and ``maximum`` is set. In ``theta``, L is any square root of the covariance."""

    encoding: Encoding
    counts: Counts
    theta: FloatArray
    boosted: Boosted | None = None
    maximum: Inference | None = None
    after_selection: bool = False
    notes: tuple[str, ...] = ()  # the findings of the model checks
    confirmed: tuple[str, ...] = ()  # the arguments by which the user confirmed a choice that a check would query

    def __post_init__(self) -> None:
        for baseline, hazard in zip(self.encoding.baseline, self.layout.hazard, strict=True):
            if baseline.kind != "weibull":
                continue
            powers = self.theta[hazard[self.encoding.baselines.positions(baseline)[:, 1]]]  # of t, in the hazard
            if 1 + powers.min() < _LEAST_SHAPE:
                late = "With late entry the data say little about it, so"
                cause = late if baseline.origin > 0 else "Check for event times very close to 0, or"
                raise ValueError(
                    f"The Weibull shape falls below {_LEAST_SHAPE}, where its hazard cannot be integrated. {cause} "
                    "use another baseline."
                )

    @property
    def layout(self) -> Layout:
        return self.encoding.layout

    @property
    def method(self) -> str:
        return self.boosted.settings.method if self.boosted else "ml"

    @property
    def has_likelihood(self) -> bool:
        """With weights or clusters, what was maximised is only a pseudo-likelihood: no AIC, BIC or ratio test."""
        return self.encoding.schema.weights is None and self.encoding.schema.cluster is None

    @property
    def reported(self) -> IndexArray:
        """The positions that ``params`` lists, in its order."""
        order = self.encoding.catalogue.report_order
        return order[np.isin(order, self.maximum.free)] if self.maximum else order

    @property
    def in_model(self) -> Mask:
        """The learners that are selected, unshrunk or estimated."""
        catalogue = self.encoding.catalogue
        if self.maximum:
            return catalogue.learners.nonzero(np.isin(np.arange(self.layout.size), self.maximum.free))
        is_fixed_association = catalogue.is_association & catalogue.learners.unshrunk
        is_fixed = (~catalogue.is_term | is_fixed_association) & catalogue.learners.used
        return catalogue.learners.nonzero(self.theta) | is_fixed

    def report(self, theta: FloatArray) -> FloatArray:
        """Parameter vectors (m, size) as the values of ``params``, (m, len(reported))."""
        out, baselines = theta[:, : self.layout.n_mean].copy(), self.encoding.baselines
        positions = self.layout.hazard[:, : len(baselines)]
        out[:, positions] = baselines.report(out[:, positions])
        return out[:, self.reported]
