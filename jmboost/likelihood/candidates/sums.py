"""A candidate has a column c on its marker's visits and a column g on the hazard's nodes.

Its score, and its information with any other parameter, are both sums c'v + g'w, with weights v and w that all
candidates share. So nothing is ever candidates by candidates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..derivatives.coefficients import Linearised
from ..integral.point import Point


class Weights(NamedTuple):
    """P sets of weights for the columns of one batch."""

    on_visits: Callable[[int], FloatArray]  # of a marker, (P, N)
    on_nodes: FloatArray  # (P, C, J, n)

    @classmethod
    def of_score(cls, point: Point, sign: FloatArray | None = None) -> Weights:
        """The weights that give the score, with each subject's share times its ``sign`` (n,)."""
        batch = point.batch
        if sign is None:
            return cls(
                lambda k: batch.weighted_visits(point.working[k].slope[None]), batch.weighted(point.martingale[None])
            )
        signed = batch.weighted(sign)
        return cls(
            lambda k: point.working[k].slope[None] * signed[batch.visits.subject], point.martingale[None] * signed
        )

    @classmethod
    def of_information(cls, linearised: Linearised) -> Weights:
        """The weights that give the information with the parameters of ``linearised``."""
        batch = linearised.point.batch
        on_nodes = batch.weighted(linearised.profiled_on_nodes())
        return cls(lambda k: batch.weighted_visits(linearised.profiled_on_visits(k)), on_nodes)


class CandidateColumns(Protocol):
    """The m columns that compete in one batch."""

    def products(self, weights: Weights) -> FloatArray:
        """c'v + g'w, (P, m)."""

    def diagonal_information(self) -> FloatArray:
        """The information of each column by itself, (m,)."""

    def information(self, columns: IndexArray) -> FloatArray:
        """The information of a few columns together."""

    def on_rows(self, columns: IndexArray) -> FloatArray:
        """A few columns as in ``Linearised.on_rows``, (len(columns), rows, n)."""


class Candidates(NamedTuple):
    """The m columns in every batch. The methods are those of ``CandidateColumns``, over all subjects."""

    batches: Sequence[CandidateColumns]

    def products(self, weights: Sequence[Weights]) -> FloatArray:
        pairs = zip(self.batches, weights, strict=True)
        return np.sum([columns.products(of_batch) for columns, of_batch in pairs], axis=0)

    def diagonal_information(self) -> FloatArray:
        return np.sum([batch.diagonal_information() for batch in self.batches], axis=0)

    def information(self, columns: IndexArray) -> FloatArray:
        return np.sum([batch.information(columns) for batch in self.batches], axis=0)

    def on_rows(self, columns: IndexArray) -> FloatArray:
        return all_rows([batch.on_rows(columns) for batch in self.batches])


def all_rows(by_batch: Sequence[FloatArray]) -> FloatArray:
    """(k, rows, n) of each batch, as (k, all rows)."""
    return np.concatenate([stacks.flattened(values) for values in by_batch], axis=1)
