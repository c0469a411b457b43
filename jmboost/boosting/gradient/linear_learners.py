"""The linear base-learners: least-squares fits of one term each, with an intercept, to a gradient u.

Each term's centred columns are turned into orthonormal rows e_k of a basis, with shrinkage factors s_k. Its fit is
sum_k s_k (e_k' u) e_k, which lowers the sum of squares by sum_k s_k (2 - s_k) (e_k' u)^2. That is its "fall".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.learners import Learners
from ..degrees import one_degree
from .batch import PerFit, combine_rows

_SHORTLIST = 16  # terms
_SCREEN_FROM = 12  # times as many terms as that; with fewer, the full product is as quick
_PATIENCE = 4  # shortlists that fail in a row, before new ones are made only now and then
_DOMINATING_SHARE = 0.25

CONSTANT_ROW = -2  # of the basis. Row -1 is all zeros, and pads the terms to the same number of rows.


def fall_factors(shrinkage: FloatArray) -> FloatArray:
    """The eigenvalues of 2S - S'S for those of a smoother S. Their sum is its degrees of freedom."""
    return shrinkage * (2 - shrinkage)


def room_for(n_columns: int, n_rows: int) -> FloatArray:
    """A table for ``LinearLearners``, to be filled at ``[:n_columns, :n_rows]``. It spares a copy of wide data."""
    return np.zeros((n_columns + 2, n_rows + 1))


class Pick(NamedTuple):
    """The term that fits a gradient best."""

    rows: IndexArray  # of the basis: the term's, any padding, and last the constant
    coordinates: FloatArray  # of the fit in those rows
    fall: PerFit  # beyond that of the intercept


class _Shortlist(NamedTuple):
    """The terms that led when all of them were last compared."""

    rows: IndexArray
    basis: FloatArray  # those rows
    products: FloatArray  # room for basis @ gradient; 0 in all other rows
    gradient: FloatArray  # at that time
    runner_up: float  # the root of the largest fall among the other terms, at that time


class LinearLearners:
    """The terms that compete in one step.

    Parameters
    ----------
    table : (p + 2, rows + 1), overwritten
        From ``room_for``, with the p columns filled in. It becomes the basis, followed by the constant's row and
        the padding. Its last column is each row's value at x = 0, from which a fit's intercept follows.
    positions : (p,)
        The columns' places in theta, which cover whole learners.
    counts : (rows,), optional
        How many rows of the regression each stands for; gradients are then sums over those.
    """

    def __init__(
        self, table: FloatArray, positions: IndexArray, learners: Learners, counts: FloatArray | None = None
    ) -> None:
        self.table, self.basis, self.positions = table, table[:, :-1], positions
        self.weights = np.ones(self.basis.shape[1]) if counts is None else counts
        terms, self.starts, sizes = np.unique(learners.owner(positions), return_index=True, return_counts=True)

        squares = self._centre()
        self.scale = (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1.0))
        self.shrinkage = np.append(np.where(squares > 0, 1.0, 0.0), [1.0, 0.0])
        self.rotations: list[tuple[slice, FloatArray]] = []
        for term in np.flatnonzero(sizes > 1):
            of_term = slice(self.starts[term], self.starts[term] + sizes[term])
            self._shrink_to_one_degree(of_term, squares[of_term], learners.smooth[terms[term]])
        self.to_basis(table[:CONSTANT_ROW])

        self.is_empty = not squares.any()
        self._term_rows = self._rows_of_terms(sizes)
        self._fall_factors = fall_factors(self.shrinkage[:CONSTANT_ROW])
        self._is_screened = len(terms) > _SCREEN_FROM * _SHORTLIST
        self._shortlist: _Shortlist | None = None
        self._failures = 0

    def _centre(self) -> FloatArray:
        """Centre the columns and fill in the constant. Returns their sums of squares, 0 for a constant column."""
        columns, total = self.basis[:CONSTANT_ROW], self.weights.sum()
        means = columns @ self.weights / total
        self.table[:CONSTANT_ROW] -= means[:, None]
        self.table[CONSTANT_ROW] = total**-0.5
        squares = np.einsum("pr,pr->p", columns, columns if total == len(self.weights) else columns * self.weights)
        return np.where(squares > 1e-24 * total * means**2, squares, 0.0)  # anything less is rounding

    def _shrink_to_one_degree(self, of_term: slice, squares: FloatArray, is_smooth: bool) -> None:
        """Find the rotation and the shrinkage of a term of several columns."""
        if is_smooth and squares.any():  # one scale for all its columns keeps the penalty's meaning
            self.scale[of_term] = (squares > 0) / np.sqrt(squares.max())
        columns = self.basis[of_term] * self.scale[of_term, None]
        gram = (columns * self.weights) @ columns.T
        rotation, self.shrinkage[of_term] = one_degree(gram, 1e-10, is_smooth, fall_factors)
        self.rotations.append((of_term, rotation))

    def _rows_of_terms(self, sizes: IndexArray) -> IndexArray:
        """Each term's ``Pick.rows``, (terms, widest + 1). With no term at all, the intercept is the one learner."""
        constant = len(self.positions)
        if not len(sizes):
            return np.array([[constant]])
        place = np.arange(sizes.max())
        rows = np.where(place < sizes[:, None], self.starts[:, None] + place, constant + 1)
        return np.column_stack([rows, np.full(len(rows), constant)])

    def to_basis(self, values: FloatArray) -> FloatArray:
        """Turn rows (p, m) that belong to the columns, in place, into rows that belong to the basis."""
        values *= self.scale[:, None]
        for of_term, rotation in self.rotations:
            values[of_term] = rotation.T @ values[of_term]
        return values

    def coefficients(self, rows: IndexArray, coordinates: FloatArray) -> FloatArray:
        """The coefficients (B, k) for coordinates in k consecutive rows of the basis, which cover whole terms."""
        rotated = coordinates.copy()
        for of_term, rotation in self.rotations:
            is_inside = (rows >= of_term.start) & (rows < of_term.stop)
            if is_inside.any():
                rotated[:, is_inside] = rotated[:, is_inside] @ rotation.T
        return rotated * self.scale[rows]

    @property
    def intercepts(self) -> FloatArray:
        """What a unit of each row of the basis adds to the intercept, (p + 2,)."""
        return self.table[:, -1]

    def fitted(self, rows: IndexArray, coordinates: FloatArray) -> FloatArray:
        """The values of a fit, followed by its intercept, (rows + 1,)."""
        return combine_rows(self.table, rows, coordinates)

    def _falls(self, products: FloatArray) -> FloatArray:
        """Each term's fall, from basis @ gradient."""
        if not len(self.starts):
            return np.zeros_like(products[..., :1])
        squares = np.square(products[..., :CONSTANT_ROW])
        return np.add.reduceat(squares * self._fall_factors, self.starts, axis=-1) if self.rotations else squares

    def dominated(self, subject: IndexArray) -> Mask:
        """The terms of which one subject holds a quarter of the degree of freedom; ``subject`` is that of each row."""
        squares = self.basis[:CONSTANT_ROW] ** 2 * self.weights * self._fall_factors[:, None]
        by_subject = np.add.reduceat(squares, np.flatnonzero(np.diff(subject, prepend=-1)), axis=1)
        return np.add.reduceat(by_subject, self.starts).max(axis=1) >= _DOMINATING_SHARE

    def largest_fall(self, gradient: FloatArray, among: Mask) -> float:
        """Among some of the terms; 0 for none."""
        return float(self._falls(self.basis @ gradient)[among].max(initial=0.0))

    def best(self, gradient: FloatArray, rival: PerFit = 0.0) -> Pick:
        """The term with the largest fall. If no fall, with the intercept's, reaches ``rival``, any term will do."""
        if gradient.ndim == 1:
            products, falls = self._screened(gradient, rival) if self._is_screened else self._compared(gradient)
            best = falls.argmax()
            rows = self._term_rows[best]
            coordinates, fall = products[rows], falls.item(best)
        else:
            products = gradient @ self.basis.T
            falls = self._falls(products)
            best, fit = falls.argmax(axis=1), np.arange(len(gradient))[:, None]
            rows = self._term_rows[best]
            coordinates, fall = products[fit, rows], falls[fit, best[:, None]]
        return Pick(rows, coordinates * self.shrinkage[rows] if self.rotations else coordinates, fall)

    def _compared(self, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """basis @ gradient, and each term's fall."""
        products = self.basis @ gradient
        return products, self._falls(products)

    def _screened(self, gradient: FloatArray, rival: float) -> tuple[FloatArray, FloatArray]:
        """The same, with zeros for terms that provably cannot win.

        The root of a term's fall changes by no more than the gradient moves. So those that were far behind at
        the last full product need not be looked at until the gradient has moved far enough.
        """
        if (shortlist := self._shortlist) is not None:
            products = shortlist.products
            products[shortlist.rows] = shortlist.basis @ gradient
            falls, moved = self._falls(products), gradient - shortlist.gradient
            lead = max(falls.item(falls.argmax()), rival - products.item(CONSTANT_ROW) ** 2)
            if lead**0.5 > shortlist.runner_up + moved.dot(moved / self.weights) ** 0.5:
                self._failures = 0
                return products, falls
        products, falls = self._compared(gradient)
        self._failures += 1
        # Once only noise is left to fit, no term is far behind, and shortlists keep failing.
        is_worthwhile = self._failures <= _PATIENCE or self._failures % (2 * _PATIENCE) == 0
        self._shortlist = self._new_shortlist(gradient, falls) if is_worthwhile else None
        return products, falls

    def _new_shortlist(self, gradient: FloatArray, falls: FloatArray) -> _Shortlist:
        order = (-falls).argpartition(_SHORTLIST)
        rows = np.append(self._term_rows[order[:_SHORTLIST], :-1], len(self.positions))
        runner_up = falls[order[_SHORTLIST]] ** 0.5
        return _Shortlist(rows, self.basis[rows], np.zeros(len(self.basis)), gradient.copy(), runner_up)
