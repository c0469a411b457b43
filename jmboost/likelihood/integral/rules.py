"""Quadrature rules for a standard normal vector, in orders of growing size.

The axes are turned so that the posterior departs from a normal most along the first, and then along the second.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import FloatArray, IndexArray

# Gauss-Hermite points per axis at each level; further axes have three, which is exact for the normal markers.
# The hazard bends a posterior along one or two axes. A binary or count marker bends all of its own.
_HAZARD_LEVELS = ((5, 3), (9, 5, 3), (15, 9, 5, 3), (27, 15, 7, 3), (51, 25, 9, 3), (101, 41, 9, 3), (201, 61, 9, 3))
_RESPONSE_LEVELS = ((7, 4, 3, 3), (11, 6, 4, 4), (17, 9, 6, 5), (27, 15, 9, 7), (45, 25, 13, 9), (81, 41, 17, 9))
_SAMPLED_POINTS = 1024
_MOST_AXES_OF_PRODUCT = 5
_MOST_AXES_OF_HAZARD = 10  # the rule of degree 5 doubles with each axis
_MOST_AXES_OF_RESPONSES = 4
_SOBOL_BITS = 30
_ROTATIONS = 257  # far more than the subjects that share a sampled rule


class Rule(NamedTuple):
    """E g(z) is about sum exp(log_weight - |points|^2 / 2) g(points)."""

    points: FloatArray  # (G, R)
    log_weight: FloatArray  # (G,)


def _with_weights(points: FloatArray, weights: FloatArray) -> Rule:
    """From weights that sum to 1, without the points whose weights are negligible."""
    kept = weights > np.exp(-45)
    return Rule(points[kept], np.log(weights[kept]) + 0.5 * (points[kept] ** 2).sum(axis=1))


def _fifth_degree(size: int) -> tuple[FloatArray, FloatArray]:
    """2^d + 2d points on the axes and the diagonals, and their weights: exact to degree 5."""
    on_axes = np.sqrt((size + 2) / 2) * np.vstack([np.eye(size), -np.eye(size)])
    corners = np.sqrt((size + 2) / (size - 2)) * np.array(list(product((-1.0, 1.0), repeat=size)))
    weights = np.repeat([4, (size - 2) ** 2 / 2**size], [2 * size, 2**size]) / (size + 2) ** 2
    return np.vstack([on_axes, corners]), weights


@cache
def _product_rule(dimension: int, sizes: tuple[int, ...]) -> Rule:
    """Gauss-Hermite rules on the first axes, times the rule of degree 5 on any others."""
    factors = [(x[:, None], w / w.sum()) for x, w in map(np.polynomial.hermite_e.hermegauss, sizes)]
    if dimension > len(sizes):
        factors.append(_fifth_degree(dimension - len(sizes)))
    index = np.indices([len(weights) for _, weights in factors]).reshape(len(factors), -1)
    points = np.hstack([x[rows] for (x, _), rows in zip(factors, index, strict=True)])
    return _with_weights(points, np.prod([w[rows] for (_, w), rows in zip(factors, index, strict=True)], axis=0))


def sobol_digits(dimension: int, count: int) -> IndexArray:
    """Scrambled Sobol points (count, dimension), with their binary digits as whole numbers.

    On each axis the digits x become L x + shift (mod 2), for a random unit lower triangular L: Matousek's linear
    scrambling. SciPy's own would give other points under ``rng=`` than under the ``seed=`` of its older versions.
    """
    from scipy.stats import qmc  # slow to import, and seldom needed

    rng, powers = np.random.default_rng(0), 2 ** np.arange(_SOBOL_BITS)
    shift = rng.integers(2, size=(dimension, _SOBOL_BITS), dtype=np.uint32) @ powers
    lower = np.tril(rng.integers(2, size=(dimension, _SOBOL_BITS, _SOBOL_BITS), dtype=np.uint32), -1)
    columns = powers[::-1] @ (lower + np.eye(_SOBOL_BITS, dtype=np.uint32))  # of each L, as whole numbers

    bits = int(np.ceil(np.log2(count)))  # the later digits of the unscrambled points are 0
    plain = (qmc.Sobol(dimension, scramble=False).random_base2(bits)[:count] * 2**bits).astype(np.intp)
    digits = np.tile(shift, (count, 1))
    for bit in range(bits):
        digits ^= (plain >> (bits - 1 - bit) & 1) * columns[:, bit]
    return digits


def digits_as_normal(digits: IndexArray) -> FloatArray:
    """The normal quantile at the middle of each cell."""
    return ndtri((digits + 0.5) / 2**_SOBOL_BITS)


@cache
def _digits_of_half(dimension: int) -> IndexArray:
    return sobol_digits(dimension, _SAMPLED_POINTS // 2)


@lru_cache(maxsize=8)
def sampled_rule(dimension: int, seed: int, replicate: int = 0) -> Rule:
    """Importance sampling on scrambled Sobol points, in pairs of opposite sign, and made exact to degree 3.

    The points are wider than a standard normal, because the posterior has heavier tails than its approximation.
    Each seed and replicate shifts the digits in its own way, so that their errors are independent.
    """
    shift = np.random.default_rng([seed, replicate]).integers(2**_SOBOL_BITS, size=dimension)
    half = digits_as_normal(_digits_of_half(dimension) ^ shift)
    variance = 1 + 3.5 / dimension  # this costs less than half of the effective sample size, in any dimension
    points = np.sqrt(variance) * np.vstack([half, -half])
    weights = np.exp(-0.5 * (1 - 1 / variance) * (points**2).sum(axis=1))
    weights /= weights.sum()
    points = points @ np.linalg.inv(np.linalg.cholesky((points.T * weights) @ points)).T
    return _with_weights(points, weights)


@cache
def _rotations(dimension: int) -> FloatArray:
    """Uniformly random orthogonal matrices, (R, R, _ROTATIONS)."""
    from scipy.stats import ortho_group  # slow to import, and seldom needed

    return ortho_group.rvs(dimension, _ROTATIONS, np.random.default_rng(0)).transpose(1, 2, 0)


def subject_rotations(dimension: int, subjects: IndexArray) -> FloatArray:
    """A fixed random turn of the axes for each subject, (R, R, n), so that those who share a rule err differently."""
    return _rotations(dimension).take(subjects % _ROTATIONS, -1)


@dataclass(frozen=True)
class QuadratureOrders:
    """The rules for an integral of this dimension, which has rows of non-normal markers or only of the hazard."""

    dimension: int
    has_responses: bool

    @property
    def is_sampled(self) -> bool:
        return self.dimension > (_MOST_AXES_OF_RESPONSES if self.has_responses else _MOST_AXES_OF_HAZARD)

    @property
    def _levels(self) -> tuple[tuple[int, ...], ...]:
        return _RESPONSE_LEVELS if self.has_responses else _HAZARD_LEVELS

    def rule(self, level: int) -> Rule:
        """The product rule of a level, or the finest. Where the integral is sampled, ``sampled_rule`` serves."""
        axes = self.dimension if self.dimension <= _MOST_AXES_OF_PRODUCT else 2
        return _product_rule(self.dimension, (self._levels[min(level, len(self._levels) - 1)] + (3,) * axes)[:axes])

    def size(self, level: int) -> int:
        """The number of points."""
        return _SAMPLED_POINTS if self.is_sampled else len(self.rule(level).points)

    def finest(self, most_points: int) -> int:
        """The last level that keeps to a number of points, or else the first."""
        level, count = 0, 1 if self.is_sampled else len(self._levels)
        while level + 1 < count and self.size(level + 1) <= most_points:
            level += 1
        return level
