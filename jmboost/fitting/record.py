"""What a fit leaves behind. It is in the user's units, and holds no subject's data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..boosting.gradient.start import Start
from ..boosting.path import Path
from ..design.encoding import Design, Encoding
from ..design.imputation import count_filled
from ..likelihood.data import Marker
from ..likelihood.integral.subjects import markers_in_hazard
from ..likelihood.layout import Layout
from ..tables.table import Schema, Table, not_after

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
    filled: Mapping[str, int] = field(default_factory=dict)  # the values of each column, the most first
    censoring: Mapping[str, int] = field(default_factory=dict)  # with a pair of times, the subjects of each kind
    limits: tuple[tuple[int, int], ...] = ()  # by marker, the values below and above a limit; () without limits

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
            filled=count_filled(design.encoding.terms, table),
            censoring=_censoring(design.encoding.schema, table) if design.encoding.schema.has_intervals else {},
            limits=_limits(design),
        )


def _limits(design: Design) -> tuple[tuple[int, int], ...]:
    if not any(model.recording.has_limits for model in design.encoding.markers):
        return ()
    sides = (each.auxiliary if each.family.has_scale else None for each in design.data.markers)
    return tuple((0, 0) if side is None else (int((side < 0).sum()), int((side > 0).sum())) for side in sides)


def _censoring(schema: Schema, table: Table) -> dict[str, int]:
    """How many subjects have each kind of time for the event with the pair."""
    events, unseen = table.events, table.unseen
    if schema.unseen_state is not None:
        events = events.keep(schema.graph.target[events.cause - 1] == schema.graph.states.index(schema.unseen_state))
    certain = from_entry = possible = 0
    if unseen is not None:
        certain = int(unseen.is_certain.sum())
        from_entry = int((unseen.is_certain & not_after(unseen.left, table.entry)).sum())
        possible = int(np.count_nonzero(unseen.cause)) - certain
    counts = {
        "exact": len(events.time) - certain,
        "left-censored": from_entry,
        "interval-censored": certain - from_entry,
        "right-censored": len(table.ids) - len(events.time) - possible,
    }
    return counts if schema.unseen_state is None else counts | {"possibly unseen": possible}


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
    chosen_by: str  # such as "cross-validation" or "probing"; "" if the user gave it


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
class Recalibration:
    """The new levels of the baselines of C causes and S strata, and what is still true of the original fit."""

    method: str  # of the original fit, as are the next two
    reported: IndexArray  # positions
    in_model: IndexArray  # positions
    subjects: int  # to whom the levels were last fitted
    events: IndexArray  # (C, S), of those subjects
    log_factors: FloatArray  # (C, S): the log of the present baseline over the original one


@dataclass(frozen=True)
class Fit:
    """Exactly one of ``boosted``, ``maximum`` and ``recalibration`` is set.

    In ``theta``, L is any square root of the covariance.
    """

    encoding: Encoding
    counts: Counts
    theta: FloatArray
    boosted: Boosted | None = None
    maximum: Inference | None = None
    after_selection: bool = False
    notes: tuple[str, ...] = ()  # the findings of the model checks
    confirmed: tuple[str, ...] = ()  # the arguments by which the user confirmed a choice that a check would query
    recalibration: Recalibration | None = None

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
        if self.recalibration:
            return self.recalibration.method
        return self.boosted.settings.method if self.boosted else "ml"

    @property
    def has_distribution(self) -> bool:
        """Of the random effects. The paper's booster fits their values instead, and its likelihood is given those."""
        return self.method != "gradient"

    @property
    def shrunk(self) -> Mask:
        """The learners that a booster shrinks. The paper's shrinks every term, also those of time."""
        assert self.boosted is not None
        return self.encoding.catalogue.is_term if self.method == "gradient" else ~self.boosted.settings.unshrunk

    @property
    def markers_in_hazard(self) -> list[int]:
        return list(map(int, markers_in_hazard(self.layout, self.theta)))

    @property
    def has_likelihood(self) -> bool:
        """With weights or clusters, what was maximised is only a pseudo-likelihood: no AIC, BIC or ratio test."""
        return self.encoding.schema.weights is None and self.encoding.schema.cluster is None

    @property
    def reported(self) -> IndexArray:
        """The positions that ``params`` lists, in its order."""
        if self.recalibration:
            return self.recalibration.reported
        order = self.encoding.catalogue.report_order
        return order[np.isin(order, self.maximum.free)] if self.maximum else order

    @property
    def reported_learners(self) -> list[int]:
        return list(dict.fromkeys(self.encoding.catalogue.owner(self.reported).tolist()))

    @property
    def params(self) -> FloatArray:
        return self.report(self.theta[None])[0]

    @property
    def in_model(self) -> Mask:
        """The learners that are selected, unshrunk or estimated."""
        catalogue = self.encoding.catalogue
        if self.recalibration:
            return catalogue.learners_at(self.recalibration.in_model)
        if self.maximum:
            return catalogue.learners_at(self.maximum.free)
        is_fixed_association = catalogue.is_association & catalogue.learners.unshrunk
        is_fixed = (~catalogue.is_term | is_fixed_association) & catalogue.learners.used
        return catalogue.learners.nonzero(self.theta) | is_fixed

    def report(self, theta: FloatArray) -> FloatArray:
        """Parameter vectors (m, size) as the values of ``params``, (m, len(reported))."""
        catalogue, baselines = self.encoding.catalogue, self.encoding.baselines
        out = theta[:, : None if catalogue.thresholds else self.layout.n_mean].copy()
        for k in {threshold.marker for threshold in catalogue.thresholds.values()}:
            of_family = self.layout.family[k]
            out[:, of_family] = self.encoding.markers[k].family.thresholds(theta[:, of_family])
        positions = self.layout.hazard[:, : len(baselines)]
        out[:, positions] = baselines.report(out[:, positions])
        return out[:, self.reported]


def _marker_sums(marker: Marker, time: FloatArray, end: FloatArray) -> FloatArray:
    """``time`` and ``end`` (N,) tie each value to its visit and to its subject's outcome."""
    seen = marker.observed
    y = marker.y[seen]
    size = np.abs(y)
    return np.array([len(y), size.sum(), np.maximum(y, 0).sum(), y @ y, size @ np.abs(time[seen]), size @ end[seen]])


def checksums(design: Design) -> tuple[float, ...]:
    """Counts, and logs of sums of positive terms, of all that the likelihood is a density of.

    They tell whether two fits are of the same data, also if a file holds no rows, and depend on no
    covariate, name or order of subjects, markers or causes.
    """
    data, table = design.data, design.table
    at_risk = table.at_risk
    outcome = [(at_risk.stop - at_risk.start).sum(), table.end.sum(), table.end @ table.end]
    if table.unseen is not None:
        outcome[0] += (table.unseen.right - table.unseen.left).sum()
    times = np.bincount(table.events.cause - 1, table.events.time, data.n_causes)
    by_cause = np.column_stack([data.event.sum(axis=1), times])
    by_marker = [_marker_sums(marker, table.time, table.end[table.subject]) for marker in data.markers]
    counts = [data.n, len(data.event), len(data.markers), sum(marker.family.has_scale for marker in data.markers)]
    logs = [np.log(np.maximum(sums, 1e-300)).sum(axis=0) for sums in ([outcome], by_cause, by_marker)]
    # Limits and trials change the density. The shift of 2 tells the two sides of a limit apart.
    recorded = [
        (each.auxiliary + 2) @ (each.observed * table.end[table.subject])
        for each in data.markers
        if each.auxiliary is not None
    ]
    return tuple(np.concatenate([counts, *logs, np.sort(np.log(recorded))]).tolist())
