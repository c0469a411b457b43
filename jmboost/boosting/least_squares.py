"""The base-learners of the gradient booster. Each fits B gradient vectors at once, one per row."""

from __future__ import annotations

import numpy as np

from .._common import Array
from ..likelihood.data import JointData, Learners
from .degrees import one_degree, shrinkage

_RANDOM_DF = 4.0


def _df(shrink: Array) -> Array:
    """The eigenvalues of 2S - S'S."""
    return shrink * (2 - shrink)


class LinearLearners:
    """Least-squares fits of one term each, with an intercept, in an orthonormal basis.

    Parameters
    ----------
    columns : (p, rows)
    positions : (p,), their places in the parameter vector, which cover whole learners
    counts : (rows,), how many rows of the regression each stands for; gradients are then sums over those
    """

    def __init__(
        self, columns: Array, positions: Array, learners: Learners, counts: Array | None = None
    ) -> None:
        p, rows = columns.shape
        weights = np.ones(rows) if counts is None else counts
        owners, starts, sizes = np.unique(learners.owner(positions), return_index=True, return_counts=True)
        self.positions, self.centre = positions, columns @ weights / weights.sum()
        # Two more basis rows: the constant, and zeros for padding. One more column: the value at x = 0.
        self.extended = np.zeros((p + 2, rows + 1))
        self.basis, whitened = self.extended[:, :-1], self.extended[:p]
        np.subtract(columns, self.centre[:, None], out=self.basis[:p])
        whitened[:, -1], self.extended[p] = -self.centre, weights.sum() ** -0.5
        centred = self.basis[:p]
        squares = np.einsum("pr,pr->p", centred, centred) if counts is None else centred**2 @ weights
        varies = squares > 1e-24 * weights.sum() * self.centre**2
        self.scale = varies / np.sqrt(np.where(varies, squares, 1.0))
        self.shrink, self.rotations = np.append(varies, [1.0, 0.0]), []
        for j in np.flatnonzero(sizes > 1):
            at = slice(starts[j], starts[j] + sizes[j])
            if learners.smooth[owners[j]] and varies[at].any():
                self.scale[at] = varies[at] / np.sqrt(squares[at].max())
            block = centred[at] * self.scale[at, None]
            rotation, self.shrink[at] = one_degree(
                (block * weights) @ block.T, 1e-10, learners.smooth[owners[j]], _df
            )
            self.rotations.append((at, rotation))
        self.whiten(whitened, out=whitened)

        self.reduction, self.starts = _df(self.shrink[:p]), starts
        width = np.arange(sizes.max(initial=0))
        members = np.where(width < sizes[:, None], starts[:, None] + width, p + 1)
        # With no term at all, the one learner left is the intercept.
        self.members = np.column_stack([members, np.full(len(members), p)]) if p else np.array([[0]])
        self.is_empty = not varies.any()

    def whiten(self, values: Array, out: Array | None = None) -> Array:
        """Rows (p, m) that belong to the columns, turned into rows that belong to the basis."""
        out = np.multiply(values, self.scale[:, None], out=out)
        for at, rotation in self.rotations:
            out[at] = rotation.T @ out[at]
        return out

    def coefficients(self, rows: Array, coordinates: Array) -> Array:
        """The coefficients (B, k) for coordinates in k consecutive basis rows, which cover whole terms."""
        out = coordinates.copy()
        for at, rotation in self.rotations:
            own = (rows >= at.start) & (rows < at.stop)
            if own.any():
                out[:, own] = out[:, own] @ rotation.T
        return out * self.scale[rows]

    def best(self, gradient: Array) -> tuple[Array, Array, Array]:
        """The best learner's basis rows and coordinates (B, k + 1), and its fall in the sum of squares.

        The intercept comes last, and its share of the fall is left out.
        """
        products = gradient @ self.basis.T
        if not len(self.starts):
            return np.zeros((len(gradient), 1), dtype=int), products[:, :1], np.zeros(len(gradient))
        fall = np.square(products[:, :-2])
        if self.rotations:
            fall = np.add.reduceat(fall * self.reduction, self.starts, axis=1)
        best, each = fall.argmax(axis=1), np.arange(len(gradient))
        rows = self.members[best]
        coordinates = products[each[:, None], rows]
        return rows, coordinates * self.shrink[rows] if self.rotations else coordinates, fall[each, best]

    def fitted(self, rows: Array, coordinates: Array) -> Array:
        """The fits (B, rows + 1); the last entry of each is its intercept."""
        return (coordinates[:, None] @ self.extended[rows])[:, 0]


class RandomLearner:
    """The sum of one ridge smoother for each random-effect column, each with 4 degrees of freedom."""

    def __init__(self, data: JointData) -> None:
        self.data, self.z = data, np.ascontiguousarray(data.random.visits.T)
        squares = np.einsum("iin->in", data.gram)
        shrink = np.array([shrinkage(row, _RANDOM_DF, _df) for row in squares])
        self.inverse = shrink / np.where(squares > 0, squares, 1.0)

    def fit(self, gradient: Array) -> tuple[Array, Array]:
        """The effects (B, q, n), and the fall in the sum of squares (B,)."""
        products = self.data.z_dot(gradient.T).transpose(2, 0, 1)
        effects = np.multiply(products, self.inverse, order="C")
        refit = np.einsum("ijn,bjn->bin", self.data.gram, effects)
        return effects, np.einsum("bin,bin->b", effects, 2 * products - refit)

    def fitted(self, effects: Array) -> Array:
        return np.einsum("biv,iv->bv", effects.take(self.data.subject, 2), self.z)
