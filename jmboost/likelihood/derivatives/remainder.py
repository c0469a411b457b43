"""The part of the information that comes from the random effects that the integral does not see.

Given x, the remainder of u is normal, with a covariance that does not depend on x. Each complete score is a sum of
products y_a y_b of two variables that are linear in that remainder. With their covariance C given x, and
N = E[E(y | x) E(y | x)'] + C / 2, Isserlis's theorem gives

    E Cov(y_a y_b, y_c y_d | x) = N_ac C_bd + C_ac N_bd + N_bc C_ad + C_bc N_ad

The left factors are v, the half gradients of the log sigma2 scores, the sums of rho along the paths, and 1.
The right factors are u, b and the scores of the normal markers' coefficients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from .complete import Complete


class _ScoreProducts(NamedTuple):
    """The products y_a y_b of which the scores are sums.

    Left factors are numbered v (Q), half gradients (Q), paths, 1; right factors u (Q), b (Q), coefficients.
    """

    left: IndexArray
    right: IndexArray
    parameter: IndexArray  # whose score each is a part of


def _products(complete: Complete) -> _ScoreProducts:
    layout, paths = complete.point.batch.layout, complete.parameters.paths
    size, count = layout.n_effects, len(paths.effect)
    places = np.arange(complete.size)
    parts = [(*complete.entry_effects, places[complete.in_factor])]
    if count:
        owners = places[complete.parameters.in_alpha][paths.summing.argmax(axis=0)]
        parts.append((2 * size + np.arange(count), size + paths.effect, owners))
    for k, marker in enumerate(complete.point.batch.markers):
        if marker.family.is_normal:
            effects = size + np.arange(size)[layout.places[k].effects]
            parts.append((effects, effects, np.full(len(effects), complete.family_places(k).start)))
    coefficients = np.concatenate([places[:0], *(places[normal.place] for normal in complete.normal_coefficients)])
    parts.append((np.full(len(coefficients), 2 * size + count), 2 * size + np.arange(len(coefficients)), coefficients))
    return _ScoreProducts(*map(np.concatenate, zip(*parts, strict=True)))


def _loadings(complete: Complete) -> tuple[FloatArray, FloatArray]:
    """How the left and the right factors load on the remainder's standard normals, (factors, Q, n)."""
    point, layout = complete.point, complete.point.batch.layout
    size, n = layout.n_effects, point.batch.n
    unseen = point.in_blocks(stacks.plus_identity(-stacks.square(point.subspace.basis)))
    u = stacks.product(point.given.root, unseen)
    b = stacks.common_product(point.theta[layout.factor], u)
    gradient = -stacks.product(point.given.precision, b).reshape(size, size, n)
    u, b = u.reshape(gradient.shape), b.reshape(gradient.shape)
    scores = [
        -stacks.product(normal.products, b[layout.places[normal.marker].effects])
        for normal in complete.normal_coefficients
    ]
    constants = np.zeros((len(complete.parameters.paths.effect) + 1, size, n))
    return np.concatenate([gradient, -0.5 * gradient, constants]), np.concatenate([u, b, *scores])


def _subject_squares(stack: FloatArray) -> FloatArray:
    """stack stack', with the subjects first: (n, k, m) to (n, k, k)."""
    stack = np.ascontiguousarray(stack)
    return stack @ stack.swapaxes(1, 2).copy()  # on a view NumPy would take a slower route, meant for large matrices


class _Moments(NamedTuple):
    """Of all factors, the left ones first."""

    n_left: int
    covariance: FloatArray  # C, (n, factors, factors)
    second: FloatArray  # N, the same shape


def _moments(complete: Complete) -> _Moments:
    left, right = _loadings(complete)
    covariance = _subject_squares(np.concatenate([left, right]).transpose(2, 0, 1))
    half_gradient, moves = complete.noise_factors
    one = np.ones((1, *complete.sample.probability.shape))
    # The coefficients' scores are multiplied by 1 alone, so their means play no part.
    means = np.concatenate(
        [complete.gradient_values, half_gradient, complete.row_sums.paths, one, complete.u_values, moves]
    )
    means *= np.sqrt(complete.sample.probability)
    second = 0.5 * covariance
    second[:, : len(means), : len(means)] += _subject_squares(means.swapaxes(0, 1))
    return _Moments(len(left), covariance, second)


def _row_precision(complete: Complete, count: int) -> FloatArray:
    """The expected information of the rows on the right factors, by pair of left factors, (n, count, count)."""
    size = complete.point.batch.layout.n_effects
    columns = np.zeros((count, *complete.point.integrand.offset.shape))
    columns[:size], columns[2 * size : -1] = complete.point.rows.loading, complete.path_columns
    weighted = np.ascontiguousarray((columns * complete.sample.mean(complete.rows.curvature)).transpose(2, 0, 1))
    return weighted @ np.ascontiguousarray(columns.T)


def remainder_information(complete: Complete) -> FloatArray:
    """What the remainder adds to the rows' expected information, less the covariance that it adds to the scores."""
    products = _products(complete)
    count, covariance, second = _moments(complete)
    left, right = slice(0, count), slice(count, None)
    between_left = second[:, left, left] - _row_precision(complete, count)  # it multiplies C_bd as N_ac does
    second, between_left = (complete.point.batch.weighted(values.T).T for values in (second, between_left))
    by_pair = np.empty((len(products.left),) * 2)
    for j, (a, b) in enumerate(zip(products.left.tolist(), (count + products.right).tolist(), strict=True)):
        total = between_left[:, a].T @ covariance[:, b, right]
        total += covariance[:, a, left].T @ second[:, b, right]
        total += second[:, b, left].T @ covariance[:, a, right]
        total += covariance[:, b, left].T @ second[:, a, right]
        by_pair[j] = total[products.left, products.right]
    summing = np.equal.outer(np.arange(complete.size), products.parameter).astype(float)
    return -summing @ by_pair @ summing.T
