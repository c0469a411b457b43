"""The paper's log-likelihood, in which the random effects are given and not integrated out.

l_i = sum_j log N(y_ij; b0 + x_l' beta_l + m_i(t_ij), sigma2) + event_i log h_i(T_i) - H_i(T_i)
"""

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from ...likelihood.columns import Columns
from ...likelihood.data import JointData
from .data import PaperData
from .hazard import cumulative_hazard


class PaperLoglike(NamedTuple):
    """All are (n,), or (B, n) for B parameter vectors."""

    of_marker: FloatArray
    of_event: FloatArray
    hazard: FloatArray  # cumulative, until the end of follow-up

    @property
    def loglike(self) -> FloatArray:
        return self.of_marker + self.of_event


def paper_loglike(data: JointData, theta: FloatArray, effects: FloatArray | None = None) -> PaperLoglike:
    """Each subject's part for one parameter vector. The random effects (q, n) are 0 unless given."""
    batch = batch_loglike(PaperData.of(data), theta[None], effects)
    return PaperLoglike(*(values[0] for values in batch))


def _on_visits(columns: Columns, coefficients: FloatArray) -> FloatArray:
    """The linear predictors (B, N) of coefficients (B, p), most of which are 0."""
    used = np.flatnonzero(coefficients.any(axis=0))
    return coefficients[:, used] @ columns.select(used).at_visits().T


def batch_loglike(data: PaperData, thetas: FloatArray, effects: FloatArray | None = None) -> PaperLoglike:
    """The same for parameter vectors (B, size)."""
    layout, is_invariant = data.layout, data.shared.is_invariant
    longitudinal, shared = thetas[:, layout.places[0].longitudinal], thetas[:, layout.places[0].shared]
    alpha, log_sigma2 = thetas[:, layout.alpha[0]], thetas[:, layout.dispersion]

    residual = data.y - _on_visits(data.longitudinal, longitudinal) - _on_visits(data.shared, shared)
    lines = np.tensordot(shared[:, ~is_invariant], data.shared_lines, 1)  # (B, 2, n)
    lines[:, 0] += shared[:, is_invariant] @ data.shared.invariant
    if effects is not None:
        residual -= (data.random * effects.T[data.visits.subject]).sum(axis=1)
        lines += (effects[:, None] * data.random_lines).sum(axis=0)

    squares = data.visits.sums(residual.T**2).T
    of_marker = -0.5 * (data.visits.counts * (np.log(2 * np.pi) + log_sigma2) + squares * np.exp(-log_sigma2))
    level = lines[:, 0]
    rise = lines[:, 1]
    predictor = thetas[:, layout.hazard[0]] @ data.survival
    hazard = cumulative_hazard(predictor + np.log(data.end), level, rise, alpha)
    return PaperLoglike(of_marker, data.event * (predictor + alpha * (level + rise)) - hazard, hazard)
