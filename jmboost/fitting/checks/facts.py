"""What a check reads, and what it returns.

Sizes: n subjects, N visits, V values of a marker, M time nodes of all subjects, E events of a cause.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..._types import FloatArray, IndexArray
from ...design.encoding import Encoding
from ...formulas.term import Term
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
class NormalMarker:
    """The measured values of a marker that is fitted as normal."""

    name: str
    visit: IndexArray  # (V,), among the table's visits
    values: FloatArray  # (V,)
    deviations: FloatArray  # (V,), the values less their fixed part; without a fit, the values
    residuals: FloatArray  # (V,), the deviations less their random part; without a fit, the values


@dataclass(frozen=True)
class TermColumns:
    """Some of the model's columns, on the subjects, the visits or the time nodes."""

    terms: list[Term | None]  # of each column; None for the baseline's
    values: FloatArray  # (columns, rows)
    subject: IndexArray  # (rows,)


@dataclass(frozen=True)
class Hazard:
    """The fitted hazard of one cause, and P of its coefficients: the constant, the baseline's, and the strongest."""

    cause: str  # empty unless the causes have names
    times: FloatArray  # (M,), since the earliest entry
    expected: FloatArray  # (M,), the expected number of events on each node
    columns: FloatArray  # (P, M), the log hazard's derivatives by the coefficients
    event_times: FloatArray  # (E,)
    at_events: FloatArray  # (P, E), the columns at the events


@dataclass(frozen=True)
class Facts:
    encoding: Encoding
    table: Table
    covariates: list[TermColumns]
    markers: list[NormalMarker]
    hazards: list[Hazard]  # empty if there is no baseline to test
    confirmed: tuple[str, ...]  # the arguments by which the user has confirmed a choice: "baseline", "time_effect"
    is_selection: bool = False  # whether boosting chose the terms
