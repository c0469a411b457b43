"""The base-learner of the random effects: the sum of one ridge smoother for each of their columns."""

import numpy as np
from scipy import sparse

from ..._types import FloatArray
from ..degrees import shrinkage
from .batch import Arithmetic, PerFit
from .data import PaperData
from .linear_learners import fall_factors

_DEGREES_OF_FREEDOM = 4.0  # of each smoother: mboost's default, which the paper uses


class RandomLearner:
    """Subject i's fit to a gradient u is b_i = W_i Z_i' u_i, with W_i = diag 1 / (z_ik' z_ik + penalty_k).

    It lowers the sum of squares by (Z_i' u_i)' (2 W_i - W_i Z_i' Z_i W_i) (Z_i' u_i).
    Effects are flat, (q n,): all subjects' first, then all subjects' second, and so on.
    """

    def __init__(self, data: PaperData) -> None:
        n_visits, q = data.random.shape
        effect = data.visits.subject[:, None] + data.n * np.arange(q)  # to which each entry of Z belongs
        entries = data.random.ravel(), effect.ravel(), q * np.arange(n_visits + 1)
        self._z = sparse.csr_array(entries, shape=(n_visits, q * data.n))
        self._z_transposed = self._z.T.tocsr()
        self._lines = np.ascontiguousarray(data.random_lines)  # with the subjects last in memory too

        gram = (self._z_transposed @ data.random).reshape(q, data.n, q).transpose(0, 2, 1)
        squares = np.einsum("iin->in", gram)
        factors = np.array([shrinkage(of_effect, _DEGREES_OF_FREEDOM, fall_factors) for of_effect in squares])
        weights = factors / np.where(squares > 0, squares, 1.0)
        self._weights = weights.ravel()
        self._fall_form = np.ascontiguousarray((2 * np.eye(q)[:, :, None] - gram * weights) * weights[:, None])

    def _by_column(self, flat: FloatArray) -> FloatArray:
        """(q n,) to (q, n)"""
        return flat.reshape(*flat.shape[:-1], len(self._lines), -1)

    def fit(self, gradient: FloatArray, math: Arithmetic) -> tuple[FloatArray, PerFit]:
        """The effects (q n,), and the fall in the sum of squares."""
        products = np.ascontiguousarray((self._z_transposed @ gradient.T).T)
        weighted = np.einsum("ijn,...jn->...in", self._fall_form, self._by_column(products))
        return products * self._weights, math.dot(products, weighted.reshape(products.shape))

    def fitted(self, effects: FloatArray) -> FloatArray:
        """Z b on the visits, (N,)."""
        return (self._z @ effects.T).T

    def lines(self, effects: FloatArray) -> FloatArray:
        """What the effects add to all subjects' levels, and then to their rises, (2 n,)."""
        return np.einsum("...in,ijn->...jn", self._by_column(effects), self._lines).reshape(*effects.shape[:-1], -1)
