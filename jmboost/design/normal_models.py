"""Normal models of columns with gaps, fitted by EM, and the conditional means that they give.

There are n subjects, p columns and k factors. ``x`` is (n, p), standardised, with 0 in the gaps; ``is_known`` is
(n, p), and the weights ``w`` (n,) sum to 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..likelihood.ragged import in_blocks

MOST_DENSE_COLUMNS = 300
_MOST_FACTORS = 30
_LEAST_SHRINKAGE = 1e-3  # keeps the covariance of collinear columns regular
_LEAST_UNIQUENESS = 0.02
_MOST_ROUNDS = 20
_FACTOR_ROUNDS = 4
_POWER_ITERATIONS = 4
_TOLERANCE = 0.3  # of a round's largest change, in standard errors of a correlation
_BLOCK_VALUES = 1_000_000


@dataclass(frozen=True)
class NormalModel:
    """The standardised columns (value - mean) / scale have the ``covariance``, or else L L' + diag(``uniqueness``)."""

    mean: FloatArray  # (p,)
    scale: FloatArray  # (p,); 0 for a constant column, which says nothing of the others
    covariance: FloatArray | None = None  # (p, p)
    loadings: FloatArray | None = None  # L, (p, k)
    uniqueness: FloatArray | None = None  # (p,)

    @classmethod
    def fit(cls, values: FloatArray, weight: FloatArray | None) -> NormalModel:
        """``values`` (n, p) have NaN in the gaps."""
        w = np.full(len(values), 1 / len(values)) if weight is None else weight / weight.sum()
        is_known = ~np.isnan(values)
        share = np.maximum(w @ is_known, 1e-300)
        mean = w @ np.where(is_known, values, 0.0) / share
        scale = np.sqrt(w @ np.where(is_known, values - mean, 0.0) ** 2 / share)
        scale[scale <= 1e-12 * np.abs(mean)] = 0.0
        x, is_known = _standardised(values, mean, scale)
        if len(mean) <= MOST_DENSE_COLUMNS:
            shift, covariance = _fit_dense(x, is_known, w)
            return cls(mean + scale * shift, scale, covariance)
        shift, loadings, uniqueness = _fit_factors(x, is_known, w)
        return cls(mean + scale * shift, scale, None, loadings, uniqueness)

    def expected(self, values: FloatArray) -> FloatArray:
        """The values (n, p), with each gap's expectation given the rest of its row."""
        x, is_known = _standardised(values, self.mean, self.scale)
        if self.covariance is not None:
            x = _condition(x, is_known, self.covariance)[0]
        else:
            assert self.loadings is not None and self.uniqueness is not None
            x = _scores(x, is_known, self.loadings, self.uniqueness)[0] @ self.loadings.T
        return np.where(np.isnan(values), self.mean + self.scale * x, values)


def _standardised(values: FloatArray, mean: FloatArray, scale: FloatArray) -> tuple[FloatArray, Mask]:
    """A constant column counts as a known 0."""
    x = np.divide(values - mean, scale, out=np.zeros(values.shape), where=scale > 0)
    is_known = ~np.isnan(x)
    x[~is_known] = 0.0
    return x, is_known


def _by_number_of_gaps(is_known: Mask) -> Iterator[tuple[IndexArray, IndexArray]]:
    """Blocks of b subjects who have m gaps each, (b,), and the columns of these gaps, (b, m)."""
    counts = (~is_known).sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        for subjects in in_blocks(np.flatnonzero(counts == count), 1 + _BLOCK_VALUES // count**2):
            yield subjects, np.nonzero(~is_known[subjects])[1].reshape(-1, count)


def _condition(
    x: FloatArray, is_known: Mask, covariance: FloatArray, w: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """x with its conditional means; and given ``w``, the mean of the conditional covariances, (p, p).

    With the precision K, the gaps m have the mean -inv(K_mm) K_mo x_o and the covariance inv(K_mm).
    """
    p, precision = len(covariance), np.linalg.inv(covariance)
    filled, products, spread = x.copy(), x @ precision, np.zeros(p * p)
    for subjects, gaps in _by_number_of_gaps(is_known):
        cells = p * gaps[:, :, None] + gaps[:, None, :]
        of_gaps, right = precision.take(cells), products[subjects[:, None], gaps, None]
        if w is None:
            means = np.linalg.solve(of_gaps, right)
        else:
            inverse = np.linalg.inv(of_gaps)
            means = inverse @ right
            spread += np.bincount(cells.ravel(), (w[subjects, None, None] * inverse).ravel(), p * p)
        filled[subjects[:, None], gaps] = -means[..., 0]
    return filled, spread.reshape(p, p)


def _pairwise(x: FloatArray, is_known: Mask, w: FloatArray) -> tuple[FloatArray, float]:
    """Correlations r from the subjects who have both columns, and the share by which to shrink them.

    That share minimises the expected squared error: sum var(r) / sum r^2, with var(r) = (1 - r^2)^2 / subjects.
    """
    both = (is_known.T * w) @ is_known
    correlation = ((x.T * w) @ x / np.maximum(both, 1e-300)).clip(-1, 1)
    pairs = np.triu(both > 0, 1) & np.outer(x.any(axis=0), x.any(axis=0))
    squares = correlation[pairs] ** 2
    noise = ((1 - squares) ** 2 * (w @ w) / both[pairs]).sum()
    return correlation, float(np.clip(noise / max(squares.sum(), 1e-300), _LEAST_SHRINKAGE, 1.0))


def _fit_dense(x: FloatArray, is_known: Mask, w: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean (p,), and the covariance (p, p), which each round shrinks towards its diagonal."""
    correlation, shrinkage = _pairwise(x, is_known, w)

    def shrunk(covariance: FloatArray) -> FloatArray:
        variances = np.where(x.any(axis=0), covariance.diagonal(), 1.0)
        covariance = (1 - shrinkage) * covariance
        np.fill_diagonal(covariance, variances)
        return covariance

    values, vectors = np.linalg.eigh(correlation)  # pairwise correlations need not be positive definite
    mean, covariance = np.zeros(x.shape[1]), shrunk((vectors * values.clip(0)) @ vectors.T)
    for _ in range(_MOST_ROUNDS):
        filled, spread = _condition((x - mean) * is_known, is_known, covariance, w)
        shift, previous = w @ filled, covariance
        mean, covariance = mean + shift, shrunk((filled.T * w) @ filled + spread - np.outer(shift, shift))
        if max(np.abs(shift).max(), np.abs(covariance - previous).max()) < _TOLERANCE * np.sqrt(w @ w):
            break
    return mean, covariance


def _sums_over_known(is_known: Mask, left: FloatArray, right: FloatArray) -> FloatArray:
    """For each row of ``is_known`` (a, b), the sum of left_j right_j' over its known j; those are (b, k)."""
    k = left.shape[1]
    sums = np.zeros((len(is_known), k * k))
    for block in in_blocks(np.arange(len(left)), 1 + _BLOCK_VALUES // k**2):
        sums += is_known[:, block] @ (left[block, :, None] * right[block, None, :]).reshape(-1, k * k)
    return sums.reshape(-1, k, k)


def _scores(
    x: FloatArray, is_known: Mask, loadings: FloatArray, uniqueness: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean (n, k) and the covariance (n, k, k) of each subject's factors, given its known columns."""
    weighted = loadings / uniqueness[:, None]
    precision = np.eye(loadings.shape[1]) + _sums_over_known(is_known, weighted, loadings)
    covariance = np.asarray(np.linalg.inv(precision), dtype=float)
    return np.einsum("ikl,il->ik", covariance, x @ weighted), covariance


def _principal_loadings(x: FloatArray, w: FloatArray) -> FloatArray:
    """The leading principal components (p, k), by subspace iteration: those above what independent columns reach."""
    rows = x * np.sqrt(w)[:, None]
    basis = np.random.default_rng(0).standard_normal((x.shape[1], min(_MOST_FACTORS, len(x))))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    _, deviations, rotation = np.linalg.svd(rows @ basis, full_matrices=False)
    edge = np.linalg.norm(rows) * (x.shape[1] ** -0.5 + np.sqrt(w @ w))  # of the Marchenko-Pastur law
    count = max(np.count_nonzero(deviations > edge), 1)
    return basis @ rotation[:count].T * deviations[:count]


def _regress(
    x: FloatArray, is_known: Mask, w: FloatArray, scores: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The M step: each column's intercept, loadings and residual variance, from the subjects who have it.

    The loadings have a normal prior of variance 1 / k.
    """
    n, k = scores.shape
    design = np.column_stack([np.ones(n), scores])
    moments = design[:, :, None] * design[:, None, :]
    moments[:, 1:, 1:] += covariance
    moments = (w[:, None, None] * moments).reshape(n, -1)
    right, penalty = x.T @ (w[:, None] * design), (w @ w) * np.diag([1e-6] + [k] * k)
    coefficients = np.empty_like(right)
    for block in in_blocks(np.arange(len(right)), 1 + _BLOCK_VALUES // (k + 1) ** 2):
        left = (is_known[:, block].T @ moments).reshape(-1, k + 1, k + 1) + penalty
        coefficients[block] = np.linalg.solve(left, right[block, :, None])[..., 0]
    residual = 1 - (coefficients * right).sum(axis=1) / (w @ is_known)
    return coefficients[:, 0], coefficients[:, 1:], residual.clip(_LEAST_UNIQUENESS)


def _fit_factors(x: FloatArray, is_known: Mask, w: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean (p,), the loadings (p, k) and the uniqueness (p,). Time and memory are linear in n and in p."""
    mean, loadings = np.zeros(x.shape[1]), _principal_loadings(x, w)
    uniqueness = (1 - (loadings**2).sum(axis=1)).clip(_LEAST_UNIQUENESS)
    for _ in range(_FACTOR_ROUNDS):
        scores, covariance = _scores((x - mean) * is_known, is_known, loadings, uniqueness)
        mean, loadings, uniqueness = _regress(x, is_known, w, scores, covariance)
    return mean, loadings, uniqueness
