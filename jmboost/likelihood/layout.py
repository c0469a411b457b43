"""Where each parameter stands in the parameter vector theta."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask


class MarkerSizes(NamedTuple):
    longitudinal: int
    shared: int
    random: int
    associations: int
    has_dispersion: bool
    is_diagonal: bool = False  # whether its random effects are uncorrelated


class MarkerPlaces(NamedTuple):
    """Where one marker stands."""

    longitudinal: slice  # in theta
    shared: slice  # in theta, right after the longitudinal coefficients
    associations: slice  # among the A association columns
    effects: slice  # among the Q random effects
    block: int  # of the covariance
    in_block: slice  # its random effects within that block


class Entries(NamedTuple):
    """The entries of the factor L that are estimated: a triangle of each block."""

    position: IndexArray  # in theta
    block: IndexArray
    row: IndexArray  # within the block
    column: IndexArray


@dataclass(frozen=True)
class Layout:
    """theta holds each marker's longitudinal and shared coefficients, the hazard's coefficients (C, p), the
    associations (C, A), the factor L (blocks, width, width) and one dispersion parameter for each marker.

    A correlated model has one block with all random effects. Otherwise each marker has a block, which is padded
    with zeros to the width of the widest. L is any square root of D: the optimisers keep it triangular,
    with a diagonal that is free in sign, so that a variance of zero is an inner point. The dispersion parameter is
    log sigma2 for a normal marker, and stays 0 for a family that has none.
    """

    markers: tuple[MarkerSizes, ...]
    n_hazard: int
    n_causes: int
    correlated: bool

    @staticmethod
    @lru_cache(maxsize=64)
    def of(markers: tuple[MarkerSizes, ...], n_hazard: int, n_causes: int, correlated: bool) -> Layout:
        """The same object for the same sizes, so that its tables are computed once."""
        return Layout(markers, n_hazard, n_causes, correlated)

    @cached_property
    def blocks(self) -> tuple[int, int]:
        """The number of blocks of the covariance, and their width."""
        sizes = [marker.random for marker in self.markers]
        return (1, max(sum(sizes), 1)) if self.correlated or not sizes else (len(sizes), max(sizes))

    @property
    def n_effects(self) -> int:
        """Q, with the padding."""
        return self.blocks[0] * self.blocks[1]

    @cached_property
    def places(self) -> list[MarkerPlaces]:
        places, coefficient, association, effect = [], 0, 0, 0
        for k, sizes in enumerate(self.markers):
            block, first = (0, effect) if self.correlated else (k, 0)
            shared = coefficient + sizes.longitudinal
            effect = block * self.blocks[1] + first
            places.append(
                MarkerPlaces(
                    longitudinal=slice(coefficient, shared),
                    shared=slice(shared, shared + sizes.shared),
                    associations=slice(association, association + sizes.associations),
                    effects=slice(effect, effect + sizes.random),
                    block=block,
                    in_block=slice(first, first + sizes.random),
                )
            )
            coefficient = shared + sizes.shared
            association = association + sizes.associations
            effect += sizes.random
        return places

    @cached_property
    def marker_edges(self) -> IndexArray:
        """Where each marker's coefficients start, its intercept first, and where the last ones end, (K + 1,)."""
        return np.cumsum([0, *(marker.longitudinal + marker.shared for marker in self.markers)])

    @cached_property
    def first_hazard(self) -> int:
        return int(self.marker_edges[-1])

    @cached_property
    def first_alpha(self) -> int:
        return self.first_hazard + self.n_causes * self.n_hazard

    @cached_property
    def association_marker(self) -> IndexArray:
        """The marker of each association column, (A,)."""
        return np.repeat(np.arange(len(self.markers)), [marker.associations for marker in self.markers])

    @cached_property
    def n_mean(self) -> int:
        """The number of coefficients and associations."""
        return self.first_alpha + self.n_causes * len(self.association_marker)

    @cached_property
    def size(self) -> int:
        return self.n_mean + self.n_effects * self.blocks[1] + len(self.markers)

    @cached_property
    def hazard(self) -> IndexArray:
        """The positions of the hazard's coefficients, (C, p): the constant, the baseline, the survival terms."""
        return np.arange(self.first_hazard, self.first_alpha).reshape(self.n_causes, self.n_hazard)

    @cached_property
    def alpha(self) -> IndexArray:
        """The positions of the associations, (C, A)."""
        return np.arange(self.first_alpha, self.n_mean).reshape(self.n_causes, len(self.association_marker))

    @cached_property
    def factor(self) -> IndexArray:
        """The positions of L, (blocks, width, width)."""
        count, width = self.blocks
        return self.n_mean + np.arange(count * width * width).reshape(count, width, width)

    @cached_property
    def dispersion(self) -> IndexArray:
        """The positions of the dispersion parameters, (K,)."""
        return np.arange(self.size - len(self.markers), self.size)

    @cached_property
    def effects(self) -> IndexArray:
        """The random effects of all markers among the Q, without the padding."""
        return np.array(
            [j for places in self.places for j in range(places.effects.start, places.effects.stop)], dtype=int
        )

    @cached_property
    def is_effect(self) -> Mask:
        """Which places of the blocks are not padding, (blocks, width)."""
        return np.isin(np.arange(self.n_effects), self.effects).reshape(self.blocks)

    @property
    def is_diagonal(self) -> bool:
        return any(marker.is_diagonal for marker in self.markers)

    def triangle(self, rank: IndexArray) -> Entries:
        """The entries of L that are a lower triangle when each block is sorted by ``rank`` (blocks, width).

        Of a diagonal covariance, they are the diagonal.
        """
        is_free = rank[:, :, None] == rank[:, None] if self.is_diagonal else rank[:, :, None] >= rank[:, None]
        block, row, column = np.nonzero(self.is_effect[:, :, None] & is_free)
        return Entries(self.factor[block, row, column], block, row, column)

    @cached_property
    def entries(self) -> Entries:
        """The plain lower triangle."""
        return self.triangle(np.arange(self.blocks[1])[None])

    @cached_property
    def dispersed(self) -> IndexArray:
        """The markers that have a dispersion."""
        return np.flatnonzero([marker.has_dispersion for marker in self.markers])

    @cached_property
    def variances(self) -> IndexArray:
        """The positions of the variance parameters that are estimated: the entries of L, then the dispersions."""
        return np.concatenate([self.entries.position, self.dispersion[self.dispersed]])

    def marker_of(self, positions: IndexArray) -> IndexArray:
        """The marker of each coefficient or association; -1 for the coefficients of the hazard."""
        owners = np.repeat(np.arange(len(self.markers)), np.diff(self.marker_edges))
        parts = owners, np.full(self.hazard.size, -1), np.tile(self.association_marker, self.n_causes)
        return np.concatenate(parts)[positions]

    def part(self, markers: Sequence[int], hazard: bool) -> IndexArray:
        """The positions of the model that has only some markers, with or without the hazard.

        Leaving a marker out needs independent blocks.
        """
        if len(markers) == len(self.markers) and hazard:
            return np.arange(self.size)
        coefficients = [np.arange(self.marker_edges[k], self.marker_edges[k + 1]) for k in markers]
        in_hazard = [self.hazard.ravel(), self.alpha[:, np.isin(self.association_marker, markers)].ravel()]
        width = max((self.markers[k].random for k in markers), default=1)
        # A model without markers keeps one random effect that nothing loads on; any entry of L will do for it.
        factor = self.factor[list(markers) or [0], :width, :width].ravel()
        return np.concatenate([*coefficients, *(in_hazard if hazard else []), factor, self.dispersion[list(markers)]])

    def covariance_root(self, theta: FloatArray, markers: Sequence[int]) -> FloatArray:
        """A matrix whose product with its transpose is the covariance of some markers' random effects."""
        kept = [self.places[k] for k in markers]
        blocks = {block: j for j, block in enumerate(dict.fromkeys(places.block for places in kept))}
        rows = []
        for places in kept:
            row = np.zeros((places.in_block.stop - places.in_block.start, len(blocks), self.blocks[1]))
            row[:, blocks[places.block]] = theta[self.factor[places.block, places.in_block]]
            rows.append(row.reshape(len(row), -1))
        return np.vstack(rows)
