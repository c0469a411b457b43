"""A baseline for each cause and stratum, as one set of columns for all hazards."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import FloatArray, IndexArray
from .baseline import Baseline, BaselineByCause


@dataclass(frozen=True)
class Baselines:
    """log h0_cs(t) = constant_c + contrast_cs + sum_j coefficient_csj column_cj(t), for cause c and S strata.

    The first stratum has no contrast. The columns stand in this order: the constant, the contrasts, and then for
    each distinct baseline its unpenalised columns, each for all strata, and the penalised ones of one stratum after
    another. A cause has the coefficient 0 on the columns of the other baselines.
    """

    by_cause: BaselineByCause
    labels: tuple[str, ...]  # such as "centre=a"; a model without strata has the one label ""

    def __len__(self) -> int:
        """The number of columns."""
        return len(self.labels) + sum(positions[:, 1:].size for positions in self._positions.values())

    @cached_property
    def _positions(self) -> dict[tuple[object, ...], IndexArray]:
        strata, out = len(self.labels), {}
        first = strata
        for baseline in self.by_cause.distinct:
            penalised = baseline.n_penalised
            free = np.arange((len(baseline.names) - 1 - penalised) * strata).reshape(-1, strata).T
            smooth = free.size + np.arange(strata * penalised).reshape(strata, penalised)
            out[baseline.key] = np.hstack([np.arange(strata)[:, None], first + free, first + smooth])
            first += free.size + smooth.size
        return out

    def positions(self, baseline: Baseline) -> IndexArray:
        """Where each stratum's parameters of a baseline stand among the columns, (S, len(baseline.names))."""
        return self._positions[baseline.key]

    @cached_property
    def penalised_blocks(self) -> list[tuple[int, IndexArray]]:
        """The columns that have one penalty, with the number of their stratum."""
        return [
            (stratum, positions[-baseline.n_penalised :])
            for baseline in self.by_cause.distinct
            if baseline.n_penalised
            for stratum, positions in enumerate(self.positions(baseline))
        ]

    def name(self, name: str, stratum: int) -> str:
        return f"{name}[{self.labels[stratum]}]" if self.labels[stratum] else name

    def names(self, baseline: Baseline) -> list[str]:
        """The name of the parameter that a baseline reports for each column; empty for the columns of others."""
        names = [""] * len(self)
        for (stratum, j), position in np.ndenumerate(self.positions(baseline)):
            names[position] = self.name(baseline.names[j], stratum)
        return names

    def contrasts(self, stratum: IndexArray) -> FloatArray:
        """The columns of the contrasts, (S - 1, m)."""
        return np.equal.outer(np.arange(1, len(self.labels)), stratum).astype(float)

    def columns(self, times: FloatArray, stratum: IndexArray, gaps: FloatArray | None = None) -> FloatArray:
        """The columns that follow the contrasts, at m times that each have a stratum, (len(self) - S, m).

        ``gaps`` has the same times on the gap clock.
        """
        strata, distinct = len(self.labels), self.by_cause.distinct
        by_baseline = [each.columns(times if gaps is None or each.clock == "total" else gaps) for each in distinct]
        if strata == 1:
            return np.vstack(by_baseline)
        out = np.zeros((len(self) - strata, len(times)))
        for baseline, columns in zip(distinct, by_baseline, strict=True):
            out[self.positions(baseline)[stratum, 1:].T - strata, np.arange(len(times))] = columns
        return out

    def _by_stratum(self, baseline: Baseline, coefficients: FloatArray) -> FloatArray:
        """From (..., len(self)), each stratum's coefficients of 1 and of ``baseline.columns``, (..., S, p)."""
        out = coefficients[..., self.positions(baseline)]
        out[..., 1:, 0] += out[..., :1, 0]
        return out

    def log_hazard(self, coefficients: FloatArray, times: FloatArray) -> FloatArray:
        """log h0 at T times of each baseline's own clock, (C, S, T), from the coefficients (C, len(self))."""
        out = np.empty((len(self.by_cause), len(self.labels), len(times)))
        for cause, baseline in enumerate(self.by_cause):
            by_stratum = self._by_stratum(baseline, coefficients[cause])
            out[cause] = by_stratum[:, :1] + by_stratum[:, 1:] @ baseline.columns(times)
        return out

    def report(self, coefficients: FloatArray) -> FloatArray:
        """The reported parameters from the coefficients, both (m, C, len(self))."""
        out = np.zeros_like(coefficients)
        for cause, baseline in enumerate(self.by_cause):
            by_stratum = self._by_stratum(baseline, coefficients[:, cause])
            out[:, cause, self.positions(baseline)] = baseline.report(by_stratum)
        return out
