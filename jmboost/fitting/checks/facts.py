"""What a check reads, and what it returns.

Sizes: n subjects, N visits, V values of a marker, M time nodes of all subjects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._types import FloatArray, IndexArray, Mask
from ...design.encoding import Encoding
from ...design.markers import MarkerModel
from ...formulas.term import Term
from ...likelihood.hazard.baseline import BaselineKind
from ...tables.table import Table


@dataclass(frozen=True)
class Finding:
    """Every finding is a note in the summary. One that ``warns`` is a ModelWarning as well."""

    evidence: str
    remedy: str
    warns: bool = True
    private: str = ""  # ids and single values: for the warning alone, as a saved model keeps the notes

    @property
    def note(self) -> str:
        return f"{self.evidence} {self.remedy}"

    @property
    def warning(self) -> str:
        return " ".join(filter(None, [self.evidence, self.private, self.remedy]))


@dataclass(frozen=True)
class Measured:
    """The values of a marker that are not censored."""

    name: str
    response: Term
    visit: IndexArray  # (V,), among the table's visits
    values: FloatArray  # (V,)
    limits: dict[int, FloatArray]  # of its censored values, by the sides that have any: -1 for below, 1 for above


@dataclass(frozen=True)
class NormalMarker(Measured):
    """A marker that is fitted as normal."""

    deviations: FloatArray  # (V,), the values less their fixed part; without a fit, the values
    residuals: FloatArray  # (V,), the deviations less their random part; without a fit, the values


@dataclass(frozen=True)
class WorkingResiduals:
    """The derivatives of a marker's log density by its linear predictor, averaged over the random effects."""

    model: MarkerModel
    visit: IndexArray  # (V,), among the table's visits
    score: FloatArray  # (V,), the first derivative: y - mu for counts, and (y - mu) / sigma2 for a normal marker
    weight: FloatArray  # (V,), minus the second: mu, and 1 / sigma2
    variance: FloatArray  # (V,), of the linear predictor given the data; 0 for a normal marker, where it is not needed
    random: FloatArray  # (q, V), the columns of the random effects


@dataclass(frozen=True)
class TimeModifier:
    """A term in time that multiplies an association, on a sample of m time nodes."""

    term: Term
    baseline: BaselineKind  # of the hazard that has this association
    values: FloatArray  # (columns, m)
    main_effects: FloatArray  # (p, m), the baseline's columns, and those of survival in the term's variables
    weights: FloatArray  # (m,), the time at risk


@dataclass(frozen=True)
class TermColumns:
    """Some of the model's columns, on the subjects, the visits or the time nodes."""

    terms: list[Term | None]  # of each column; None for the baseline's
    values: FloatArray  # (columns, rows)
    subject: IndexArray  # (rows,)


@dataclass(frozen=True)
class FittedAssociation:
    """An association that is not 0."""

    name: str
    column: int  # among the hazard's P
    estimate: float
    standard_error: float | None  # None for a boosted fit
    signal_to_noise: float  # of its marker: the mean over subjects of sum_j weight_j (z_j' E b)^2


@dataclass(frozen=True)
class Hazard:
    """The fitted hazard of one cause, and P of its coefficients: the constant, the baseline's, and the strongest."""

    cause: str  # empty unless the causes have names
    baseline: BaselineKind
    times: FloatArray  # (M,), since the earliest entry, or on the gap clock
    is_event: Mask  # (M,)
    expected: FloatArray  # (M,), the expected number of events on each node
    columns: FloatArray  # (P, M), the log hazard's derivatives by the coefficients
    associations: Sequence[FittedAssociation] = ()

    @property
    def event_times(self) -> FloatArray:
        return self.times[self.is_event]


@dataclass(frozen=True)
class Facts:
    encoding: Encoding
    table: Table
    covariates: list[TermColumns]
    time_modifiers: list[TimeModifier]
    measured: list[Measured]  # of all markers
    markers: list[NormalMarker]
    confirmed: tuple[str, ...]  # the choices made on purpose: "baseline", "baseline[death]", "time_effect"
    residuals: Sequence[WorkingResiduals] = ()  # of the Poisson markers, and of those without a random slope
    hazards: Sequence[Hazard] = ()  # those with a baseline to test
    is_selection: bool = False  # whether boosting chose the terms
