"""Bayes factors on a quadratic model of the log-likelihood, z'g - g'I g / 2.

The effects g are in the units of their prior, N(0, v) for each column. Given the terms S of a model, with
M = I_SS + diag(1 / v_S), a further term j has

    r = I_jj - I_jS M^-1 I_Sj        u = z_j - I_jS M^-1 z_S        log BF = (u^2 / (r + 1 / v) - log(1 + v r)) / 2

For a term of several columns, the last is a sum over the eigenvectors of r.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import FloatArray, IndexArray


@dataclass(frozen=True)
class Blocks:
    """The columns of some terms, which follow each other."""

    size: IndexArray  # (terms,)

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def start(self) -> IndexArray:
        return np.cumsum(self.size) - self.size

    @cached_property
    def wide(self) -> list[int]:
        """The terms of several columns."""
        return np.flatnonzero(self.size > 1).tolist()

    def columns(self, terms: Iterable[int]) -> IndexArray:
        chosen = np.fromiter(terms, int)
        if not self.wide:
            return chosen
        size = self.size[chosen]
        return np.arange(size.sum()) + np.repeat(self.start[chosen] - np.cumsum(size) + size, size)

    def squares(self, values: FloatArray) -> FloatArray:
        """The sum of squares of each term's values."""
        return np.add.reduceat(values**2, self.start)


@dataclass(frozen=True)
class ScoreModel:
    """Of I it holds each term's own block, and the columns of the terms that a model may have."""

    terms: Blocks
    working: FloatArray  # (columns,), z
    diagonal: FloatArray  # (columns,)
    own_blocks: Mapping[int, FloatArray]  # of the wide terms
    cross: FloatArray  # (held columns, columns)
    row_of: IndexArray  # (columns,): where a held column stands in ``cross``

    @classmethod
    def dense(cls, terms: Blocks, working: FloatArray, information: FloatArray) -> ScoreModel:
        blocks = {j: information[np.ix_(*[terms.columns([j])] * 2)] for j in terms.wide}
        return cls(terms, working, information.diagonal(), blocks, information, np.arange(len(working)))

    @cached_property
    def _by_width(self) -> list[tuple[IndexArray, IndexArray, FloatArray]]:
        """The wide terms of each width k: their numbers (m,), their columns (m, k) and their blocks (m, k, k)."""
        widths = np.unique(self.terms.size[self.terms.wide])
        return [
            (
                terms,
                self.terms.columns(terms).reshape(len(terms), -1),
                np.array([self.own_blocks[int(j)] for j in terms]),
            )
            for terms in (np.flatnonzero(self.terms.size == width) for width in widths)
        ]

    def log_bayes_factors(self, model: Mapping[int, float], variances: FloatArray) -> FloatArray:
        """Of adding each term with each variance, (variances, terms); ``model`` has the variances of its terms."""
        columns = self.terms.columns(model)
        cross = self.cross[self.row_of[columns]]
        precision = np.repeat(1 / np.fromiter(model.values(), float), self.terms.size[list(model)])
        projection = np.linalg.solve(cross[:, columns] + np.diag(precision), cross)
        score = self.working - self.working[columns] @ projection
        left = self.diagonal - np.einsum("sj,sj->j", cross, projection)
        out = _log_bayes_factors(score[self.terms.start], left[self.terms.start], variances[:, None])
        for terms, of_terms, blocks in self._by_width:
            explained = cross[:, of_terms].transpose(1, 2, 0) @ projection[:, of_terms].swapaxes(0, 1)
            values, vectors = np.linalg.eigh(blocks - explained)
            turned = np.einsum("mk,mkl->ml", score[of_terms], vectors)
            out[:, terms] = _log_bayes_factors(turned, values, variances[:, None, None]).sum(axis=2)
        return out


def _log_bayes_factors(score: FloatArray, information: FloatArray, variance: FloatArray) -> FloatArray:
    ratio = 1 + variance * np.maximum(information, 0.0)
    return 0.5 * (score**2 * variance / ratio - np.log(ratio))
