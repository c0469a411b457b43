"""Starting values of the random intercepts, from the linear mixed model y = X beta + b_i + e."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.optimize import minimize_scalar

from ..._types import FloatArray
from ...likelihood.learners import Learners
from .data import PaperData

Start = Literal["zero", "intercept", "adjusted"]
STARTS: tuple[Start, ...] = get_args(Start)

_MAX_COLUMNS = 200  # that the forward selection adds; each costs a mixed model


class _MixedFit(NamedTuple):
    """The inverse covariance of subject i's values is (I - w_i 11') / sigma2, with w_i = 1 / (sigma2 / D + n_i)."""

    deviance: float  # up to a constant
    beta: FloatArray
    weights: FloatArray  # w, (n,)
    sigma2: float


def initial_effects(data: PaperData, learners: Learners, start: Start) -> FloatArray:
    """The random effects (q, n) to start from. Only an intercept among them can differ from 0.

    It is the prediction w_i sum_j (y_ij - x_ij' beta), where X is the constant for ``"intercept"`` and has
    clearly relevant terms too for ``"adjusted"``.
    """
    effects = np.zeros((data.random.shape[1], data.n))
    intercept = np.flatnonzero((data.random == 1).all(axis=0))
    if start != "zero" and len(intercept):
        x = np.full((len(data.y), 1), len(data.y) ** -0.5)
        if start == "adjusted":
            x = _forward_selection(data, learners, x)
        fit, residual = _fit_random_intercept(data, x)
        effects[intercept[0]] = fit.weights * data.visits.sums(residual)
    return effects


def _fit_random_intercept(data: PaperData, x: FloatArray) -> tuple[_MixedFit, FloatArray]:
    """Maximum likelihood for an orthonormal x (N, p), and the residuals of the fixed part."""
    y = data.y - x @ (x.T @ data.y)  # taking out the least-squares fit keeps digits
    both = np.column_stack([x, y])
    gram, sums, counts = both.T @ both, data.visits.sums(both), data.visits.counts

    def profile(log_ratio: float) -> _MixedFit:
        """Generalised least squares for a given log(D / sigma2)."""
        weights = 1 / (np.exp(-log_ratio) + counts)
        system = gram - (sums.T * weights) @ sums
        beta = np.linalg.lstsq(system[:-1, :-1], system[:-1, -1], rcond=None)[0]
        sigma2 = max(system[-1, -1] - system[-1, :-1] @ beta, 1e-12 * gram[-1, -1], 1e-200) / len(y)
        return _MixedFit(len(y) * np.log(sigma2) + np.log1p(np.exp(log_ratio) * counts).sum(), beta, weights, sigma2)

    best = minimize_scalar(lambda r: profile(r).deviance, bounds=(-16, 16), method="bounded", options={"xatol": 1e-8})
    fit = profile(best.x)
    return fit, y - x @ fit.beta


class _MarkerColumns:
    """The longitudinal and shared terms, as candidates for the fixed part of the mixed model."""

    def __init__(self, data: PaperData, learners: Learners) -> None:
        self.data = data
        is_term = (learners.start > 0) & (learners.start < data.layout.first_hazard)
        self.starts, self.sizes = learners.start[is_term] - 1, learners.size[is_term]
        columns = np.hstack([data.longitudinal.at_visits()[:, 1:], data.shared.at_visits()])
        self.columns = (columns - columns.mean(axis=0)) * (np.ptp(columns, axis=0) > 0)  # (N, p)
        self.sums = data.visits.sums(self.columns)
        self.squares = np.einsum("vp,vp->p", self.columns, self.columns)

    def places(self, term: int) -> slice:
        return slice(self.starts[term], self.starts[term] + self.sizes[term])

    def score_statistics(self, x: FloatArray) -> FloatArray:
        """U' I^-1 U for adding each term's columns C to x.

        With W = I - w_i 11' for each subject, sigma2 U = C'W r and sigma2 I = C'WC - C'WX (X'WX)^-1 X'WC.
        """
        visits, columns, sums = self.data.visits, self.columns, self.sums
        fit, residual = _fit_random_intercept(self.data, x)
        weighted_x = x - (fit.weights[:, None] * visits.sums(x))[visits.subject]
        cross = columns.T @ weighted_x
        projection = cross @ np.linalg.pinv(x.T @ weighted_x)
        score = columns.T @ residual - sums.T @ (fit.weights * visits.sums(residual))
        information = self.squares - fit.weights @ sums**2 - (projection * cross).sum(axis=1)  # its diagonal
        is_new = information > 1e-9 * self.squares
        statistics = (is_new * score**2 / np.where(is_new, information, 1.0))[self.starts]
        for term in np.flatnonzero(self.sizes > 1).tolist():
            new = self.starts[term] + np.flatnonzero(is_new[self.places(term)])
            block = columns[:, new].T @ columns[:, new] - (sums[:, new].T * fit.weights) @ sums[:, new]
            block -= projection[new] @ cross[new].T
            statistics[term] = score[new] @ np.linalg.lstsq(block, score[new], rcond=1e-9)[0]
        return statistics / fit.sigma2


def _forward_selection(data: PaperData, learners: Learners, x: FloatArray) -> FloatArray:
    """Add terms to ``x`` while the best score statistic exceeds log n per column plus 2 log(number of terms)."""
    terms = _MarkerColumns(data, learners)
    while len(terms.sizes) and x.shape[1] < min(len(data.y) // 2, _MAX_COLUMNS):
        excess = terms.score_statistics(x) - terms.sizes * np.log(data.n) - 2 * np.log(len(terms.sizes))
        best = int(excess.argmax())
        wider = _orthonormal(np.column_stack([x, terms.columns[:, terms.places(best)]]))
        if excess[best] <= 0 or wider.shape[1] == x.shape[1]:
            break
        x = wider
    return x


def _orthonormal(x: FloatArray) -> FloatArray:
    """An orthonormal basis of the columns' span."""
    vectors, values, _ = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), full_matrices=False)
    return vectors[:, values > 1e-8]
