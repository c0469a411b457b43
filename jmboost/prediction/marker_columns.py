"""The columns of the markers' linear predictors, on any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._messages import listing
from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding
from ..formulas.term import Term, variables_of
from ..likelihood.forecast.targets import Trajectory
from ..tables.table import Block, Rows, describe


@dataclass(frozen=True)
class MarkerPredictors:
    """The rows are T times of n subjects, time by time. A term that markers have in common is evaluated once."""

    encoding: Encoding
    theta: FloatArray  # a term whose coefficients are 0 is not evaluated, and its covariates may be unknown
    rows: Rows
    n: int
    _evaluated: dict[int, FloatArray] = field(default_factory=dict)

    def _columns(self, terms: Sequence[Term]) -> FloatArray:
        """(p, T, n)"""
        for term in terms:
            if id(term) not in self._evaluated:
                self._evaluated[id(term)] = self.encoding.evaluate([term], self.rows)
        columns = np.concatenate([self._evaluated[id(term)] for term in terms])
        return columns.reshape(-1, len(self.rows) // self.n, self.n)

    def _in_model(self, k: int) -> tuple[list[Term], IndexArray]:
        """The intercept and the other terms of marker k that have a coefficient, and their positions in theta."""
        marker, first = self.encoding.markers[k], self.encoding.layout.places[k].longitudinal.start
        terms, positions = [], []
        for j, term in enumerate((*marker.longitudinal, *marker.shared)):
            of_term = np.arange(first, first + len(term.columns))
            first = first + len(term.columns)
            if j == 0 or self.theta[of_term].any():
                terms.append(term)
                positions.append(of_term)
        return terms, np.concatenate(positions)

    def trajectory(self, k: int, random: bool = True) -> Trajectory:
        """Marker k; without ``random``, its random columns are left out."""
        marker = self.encoding.markers[k]
        terms, positions = self._in_model(k)
        columns = self._columns(terms)
        offset = np.zeros_like(columns[0]) if marker.offset is None else self._columns([marker.offset])[0]
        return Trajectory(positions, columns, offset, self._columns(marker.random) if random else columns[:0])

    def check_known(self, covariates: Block, when: str) -> None:
        """Refuse if a marker depends on one of these ``covariates`` (columns, n) where it is NaN."""
        unknown = np.isnan(covariates.values)
        if not unknown.any():
            return
        terms = [term for k in range(len(self.encoding.markers)) for term in self._in_model(k)[0]]
        terms += [marker.offset for marker in self.encoding.markers if marker.offset is not None]
        unknown &= np.isin(covariates.names, variables_of(terms))[:, None]
        if unknown.any():
            names = listing(covariates.names[j] for j in np.flatnonzero(unknown.any(axis=1)))
            subjects = describe(self.rows.ids, np.flatnonzero(unknown.any(axis=0)), "subjects")
            raise ValueError(
                f"The marker depends on {names}, unknown {when} for {subjects}. "
                "Add a row with those values; its marker may be empty."
            )


def typical_response(encoding: Encoding, theta: FloatArray, rows: Rows) -> FloatArray:
    """Each marker's expected response with random effects of 0, (K, rows)."""
    columns = MarkerPredictors(encoding, theta, rows, len(rows))
    markers = enumerate(encoding.markers)
    return np.array([marker.family.mean(columns.trajectory(k, random=False).fixed(theta)[0]) for k, marker in markers])
