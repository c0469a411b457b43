"""How the marker's mean and the log hazard move with each coefficient, and products with those columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .data import JointData
from .integrand import Predictors, mix


@dataclass(frozen=True)
class Directions:
    """The columns of a sorted set of parameters that are not variance components.

    The parameters that move the marker come first and those that move the hazard last; the shared ones
    do both. None of the arrays depends on the parameters' values.
    """

    index: Array  # (P,)
    marker: Array  # (N, longitudinal + shared)
    z_marker: Array  # (longitudinal + shared, q, n), Z_i' marker_i
    shared: Array  # (shared, F, K, n)
    hazard: Array  # (hazard, K, n)
    hazard_cause: Array  # (hazard,)
    alpha_cause: Array  # (alpha,)
    alpha_form: Array  # (alpha,)

    @classmethod
    def of(cls, data: JointData, index: Array) -> Directions:
        layout = data.layout
        cut = np.searchsorted(index, layout.edges[:5])
        longitudinal, shared, hazard, alpha = (index[cut[j] : cut[j + 1]] - layout.edges[j] for j in range(4))
        shared_columns = data.shared.select(shared)
        parts = data.longitudinal.select(longitudinal), shared_columns
        marker = np.hstack([part.at_visits(data.subject) for part in parts])
        cause, column = np.divmod(hazard, layout.n_hazard)
        return cls(
            index,
            marker,
            np.ascontiguousarray(data.z_dot(marker).transpose(2, 0, 1)),
            shared_columns.at_nodes(data.one),
            data.hazard.select(column).at_nodes(np.ones(1))[:, 0],
            cause,
            *np.divmod(alpha, layout.n_forms),
        )

    @property
    def in_marker(self) -> slice:
        return slice(0, self.marker.shape[1])

    @property
    def in_hazard(self) -> slice:
        return slice(self.marker.shape[1] - len(self.shared), len(self.index))

    @property
    def in_alpha(self) -> slice:
        return slice(len(self.index) - len(self.alpha_form), len(self.index))

    def log_hazard(self, fixed: Predictors) -> Array:
        """The derivatives of the log hazard at random effects of 0, (shared + hazard + alpha, C, K, n)."""
        shared, hazard = len(self.shared), len(self.hazard)
        out = np.zeros((shared + hazard + len(self.alpha_form), *fixed.log_hazard.shape))
        if shared:
            out[:shared] = mix(fixed.parameters.alpha, self.shared.swapaxes(0, 1)).swapaxes(0, 1)
        out[shared + np.arange(hazard), self.hazard_cause] = self.hazard
        out[np.arange(shared + hazard, len(out)), self.alpha_cause] = fixed.shared[self.alpha_form]
        return out


def correlate(data: JointData, alpha: Array, visits: Array, nodes: Array) -> Array:
    """Products of every coefficient's columns with m pairs of visit and node values, (m, coefficients).

    ``visits`` is (N, m) and ``nodes`` (m, C, K, n). The associations are left out.
    """
    m, causes = nodes.shape[:2]
    totals = (data.summing @ visits).T
    by_form = mix(alpha.T, nodes.swapaxes(0, 1)).swapaxes(0, 1)
    longitudinal, shared, hazard = data.longitudinal, data.shared, data.hazard
    out = [np.empty((m, len(longitudinal))), np.empty((m, len(shared))), np.empty((m * causes, len(hazard)))]

    out[0][:, longitudinal.is_steady] = totals @ longitudinal.steady.T
    out[0][:, ~longitudinal.is_steady] = visits.T @ longitudinal.visits
    out[1][:, shared.is_steady] = (totals + np.einsum("mfkn,fkn->mn", by_form, data.one)) @ shared.steady.T
    on_nodes = by_form.reshape(m, -1) @ shared.nodes.reshape(len(shared.nodes), data.one.size).T
    out[1][:, ~shared.is_steady] = visits.T @ shared.visits + on_nodes
    out[2][:, hazard.is_steady] = nodes.sum(axis=2).reshape(m * causes, -1) @ hazard.steady.T
    flat = hazard.nodes.reshape(len(hazard.nodes), data.times.size)
    out[2][:, ~hazard.is_steady] = nodes.reshape(m * causes, -1) @ flat.T
    return np.hstack([part.reshape(m, -1) for part in out])
