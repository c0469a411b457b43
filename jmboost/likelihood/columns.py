"""The columns of one predictor, on the visits and on the time nodes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import FloatArray, IndexArray, Mask
from .ragged import Ragged


@dataclass(frozen=True, eq=False)
class Columns:
    """A column that is constant within every subject is time-invariant, and is stored once per subject.

    ``nodes`` has the marker's F forms for shared and random columns, one form for the columns of the hazard and
    for modifiers, and none for longitudinal columns. ``visits`` has no rows for the hazard and for modifiers.
    No random column is stored as invariant. Markers with the same formula hold the same object.
    """

    is_invariant: Mask  # (p,)
    invariant: FloatArray  # (invariant columns, n)
    visits: FloatArray  # (N, varying columns)
    nodes: FloatArray  # (varying columns, forms, all nodes); in a batch (varying columns, forms, J, n)
    rows: Ragged  # the visits

    def __len__(self) -> int:
        return len(self.is_invariant)

    @cached_property
    def _slot(self) -> IndexArray:
        """Each column's position in ``invariant``, or in ``visits`` and ``nodes``."""
        return np.where(self.is_invariant, np.cumsum(self.is_invariant), np.cumsum(~self.is_invariant)) - 1

    def select(self, columns: IndexArray) -> Columns:
        is_invariant, slot = self.is_invariant[columns], self._slot[columns]
        varying = slot[~is_invariant]
        return Columns(
            is_invariant, self.invariant[slot[is_invariant]], self.visits[:, varying], self.nodes[varying], self.rows
        )

    def at_visits(self) -> FloatArray:
        """All columns on the visits, (N, p)."""
        out = np.empty((len(self.rows), len(self)))
        out[:, self.is_invariant] = self.invariant.T[self.rows.subject]
        out[:, ~self.is_invariant] = self.visits
        return out

    def at_nodes(self, one: FloatArray | float = 1.0) -> FloatArray:
        """All columns on the nodes of a batch, (p, forms, J, n); ``one`` holds the forms of the constant 1."""
        out = np.empty((len(self), *self.nodes.shape[1:]))
        out[self.is_invariant] = self.invariant[:, None, None] * one
        out[~self.is_invariant] = self.nodes
        return out

    @cached_property
    def _by_subject(self) -> sparse.csr_array:
        """The transposed varying columns of all subjects, (p n, N)."""
        size, width = self.visits.shape
        edges = np.append((self.rows.edges[:-1] + size * np.arange(width)[:, None]).ravel(), size * width)
        entries = self.visits.T.ravel(), np.tile(np.arange(size), width), edges
        return sparse.csr_array(entries, shape=(width * len(self.rows.counts), size))

    def subject_products(self, values: FloatArray) -> FloatArray:
        """Z_i' values_i for the varying columns Z of every subject: (N, ...) to (p, n, ...)."""
        shape = self.visits.shape[1], len(self.rows.counts), *values.shape[1:]
        return (self._by_subject @ values).reshape(shape)

    def subject_gram(self, weights: FloatArray) -> FloatArray:
        """Z_i' diag(weights_i) Z_i for every subject, (p, p, n)."""
        return np.ascontiguousarray(self.subject_products(self.visits * weights[:, None]).transpose(0, 2, 1))

    def varies(self, observed: Mask | None = None) -> Mask:
        """Which columns take more than one value, (p,): on the visits ``observed``, or else anywhere."""
        invariant, visits, nodes = self.invariant, self.visits, self.nodes[:, :1]
        if observed is not None:
            invariant = invariant[:, np.unique(self.rows.subject[observed])]
            visits = visits[observed]
        out = np.zeros(len(self), dtype=bool)
        out[self.is_invariant] = (invariant != invariant[:, :1]).any(axis=1)
        out[~self.is_invariant] = (visits != visits[:1]).any(axis=0)
        if observed is None and nodes.size:
            out[~self.is_invariant] |= np.ptp(nodes.reshape(len(nodes), -1), axis=1) > 0
        return out
