"""What the other markers say of each marker's random effects.

A wide model takes the markers as independent. A real marker's correlated neighbours then carry information on its
measurement error, and look real themselves. So for the hazard the standardised effects get common factors f:

    u_k = loading_k f + e_k        f ~ N(0, I)        e_k ~ N(0, Psi_k)

The mean of u_k given the other markers then serves as its known mean, and the markers stay independent.

A marker's data enter as a normal likelihood of u_k, with the precision P and the linear term h. With e_k integrated
out, that of loading_k f has M = P - P G P and v = h - P G h, where G = (Psi^-1 + P)^-1.

Sizes: K markers of q random effects, F factors, n subjects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from ...likelihood import stacks
from ...likelihood.integral.point import Point

_MOST_FACTORS = 30
_FIRST_ROUNDS, _EM_ROUNDS = 2, 3
_LEAST_SHARE = 0.02  # of a variance that stays a marker's own


class MarkerEvidence(NamedTuple):
    precision: FloatArray  # (K, q, q, n), P
    linear: FloatArray  # (K, q, n), h

    @classmethod
    def at(cls, point: Point) -> MarkerEvidence:
        """For a batch of independent markers without the hazard."""
        batch, layout = point.batch, point.batch.layout
        precision, gradient = np.zeros_like(point.covariance), np.zeros((*layout.blocks, batch.n))
        for k, (marker, working) in enumerate(zip(batch.markers, point.working, strict=True)):
            effects = layout.places[k].in_block
            precision[k, effects, effects] = marker.random.subject_gram(working.weight)
            gradient[k, effects] = marker.random.subject_products(working.slope)
        factor, linear = point.theta[layout.factor], gradient + stacks.times(precision, point.in_blocks(point.effects))
        return cls(*map(batch.subject_means, (stacks.sandwich(factor, precision), factor.swapaxes(1, 2) @ linear)))


class GivenOthers(NamedTuple):
    """The distribution of each marker's u given the data of the others."""

    mean: FloatArray  # (K, q, n)
    covariance: FloatArray  # (K, q, q), averaged over the subjects


class _Expectations(NamedTuple):
    """Of one round of EM."""

    own_covariance: FloatArray  # (K, q, q, n), G
    precision: FloatArray  # (K, q, q, n), M
    linear: FloatArray  # (K, q, n), v
    factors: FloatArray  # (F, n), their posterior means
    factor_covariance: FloatArray  # (n, F, F)
    common: FloatArray  # (K, q, n), the posterior mean of loading f
    common_covariance: FloatArray  # (K, q, q, n)


def _first_loadings(evidence: MarkerEvidence) -> FloatArray:
    """(K, q, F), from the singular vectors of the whitened posterior means that pass the Marchenko-Pastur edge."""
    means = stacks.times(stacks.square(stacks.inverse_root(stacks.plus_identity(evidence.precision))), evidence.linear)
    n = means.shape[2]
    values, vectors = np.linalg.eigh(means @ means.swapaxes(1, 2) / n)
    varies = values > 1e-6
    whitened = (vectors.swapaxes(1, 2) @ means)[varies] / np.sqrt(values[varies] * n)[:, None]
    is_long = n > len(whitened)
    squares, axes = np.linalg.eigh(whitened @ whitened.T if is_long else whitened.T @ whitened)
    count = min((squares > (1 + np.sqrt(len(whitened) / n)) ** 2).sum(), _MOST_FACTORS, len(whitened) // 4, n // 10)
    leading = axes[:, len(squares) - count :]
    factors = whitened.T @ leading / np.sqrt(squares[len(squares) - count :]) if is_long else leading
    return means @ factors / np.sqrt(n)


def _with_least_share(covariance: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, _LEAST_SHARE)[:, None]) @ vectors.swapaxes(1, 2)


def _what_is_left(loading: FloatArray) -> FloatArray:
    """Psi, if u has the covariance I."""
    return _with_least_share(np.eye(loading.shape[1]) - loading @ loading.swapaxes(1, 2))


def _expectations(evidence: MarkerEvidence, loading: FloatArray, own: FloatArray) -> _Expectations:
    own_root, (count, width, size), n = np.linalg.cholesky(own).astype(float), loading.shape, evidence.linear.shape[2]
    root = stacks.inverse_root(stacks.plus_identity(stacks.sandwich(own_root, evidence.precision)))
    own_covariance = stacks.square(stacks.common_product(own_root, root))
    kept = stacks.plus_identity(-stacks.product(evidence.precision, own_covariance))
    precision, linear = stacks.product(kept, evidence.precision), stacks.times(kept, evidence.linear)
    pairs = np.einsum("kaf,kbg->kabfg", loading, loading).reshape(count * width**2, -1)
    covariance = np.linalg.inv(np.eye(size) + (precision.reshape(-1, n).T @ pairs).reshape(n, size, size))
    factors = np.einsum("nfg,gn->fn", covariance, loading.reshape(-1, size).T @ linear.reshape(-1, n))
    common_covariance = (pairs @ covariance.reshape(n, -1).T).reshape(precision.shape)
    return _Expectations(own_covariance, precision, linear, factors, covariance, loading @ factors, common_covariance)


def _maximise(expected: _Expectations, own: FloatArray, share: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The next loadings and Psi. ``share`` (n,) has the subjects' weights, and sums to 1."""
    (count, width, n), factors = expected.linear.shape, expected.factors
    size = len(factors)
    squares = (expected.factor_covariance + factors.T[:, :, None] * factors.T[:, None]) * share[:, None, None]
    system = (expected.precision.reshape(-1, n) @ squares.reshape(n, -1)).reshape(count, width, width, size, size)
    system = system.transpose(0, 1, 3, 2, 4).reshape(count, width * size, -1) + np.eye(width * size) / n
    loading = np.linalg.solve(system, (expected.linear @ (factors * share).T).reshape(count, -1, 1))

    residual = expected.linear - stacks.times(expected.precision, expected.common)
    unsure = stacks.product(stacks.product(expected.precision, expected.common_covariance), expected.precision)
    second = own @ ((residual * share) @ residual.swapaxes(1, 2) + unsure @ share) @ own
    # Factors of covariance I need other loadings; without this step EM would find their scale only slowly.
    loading = loading.reshape(count, width, size) @ np.linalg.cholesky(squares.sum(axis=0))
    return loading, _with_least_share(second + expected.own_covariance @ share)


def given_others(evidence: MarkerEvidence, weights: FloatArray) -> GivenOthers | None:
    """None if the markers have no common factor."""
    loading, share = _first_loadings(evidence), weights / weights.sum()
    if not loading.shape[2]:
        return None
    own = _what_is_left(loading)
    for _ in range(_FIRST_ROUNDS):  # EM would move Psi only slowly from a poor start
        loading = _maximise(_expectations(evidence, loading, own), own, share)[0]
        own = _what_is_left(loading)
    for _ in range(_EM_ROUNDS):
        loading, own = _maximise(_expectations(evidence, loading, own), own, share)

    # Take each marker's own data out of the posterior N(m, C) of its common part: (I - C M)^-1 times m - C v, and C.
    expected = _expectations(evidence, loading, own)
    covariance = expected.common_covariance
    removal = stacks.plus_identity(-stacks.product(covariance, expected.precision))
    both = np.concatenate([(expected.common - stacks.times(covariance, expected.linear))[:, :, None], covariance], 2)
    solved = np.moveaxis(np.linalg.solve(np.moveaxis(removal, 3, 1), np.moveaxis(both, 3, 1)), 1, 3)
    return GivenOthers(np.ascontiguousarray(solved[:, :, 0]), own + solved[:, :, 1:] @ share)
