"""Where each parameter stands in the parameter vector theta."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask


class MarkerSizes(NamedTuple):
    longitudinal: int
    shared: int
    random: int
    associations: int
    family: int  # the number of its family's parameters
    covariance_blocks: tuple[int, ...]  # of each random effect


OF_THE_HAZARD = -1  # in place of a marker's number


class MarkerPlaces(NamedTuple):
    """Where one marker stands."""

    longitudinal: slice  # in theta
    shared: slice  # in theta, right after the longitudinal coefficients
    associations: slice  # among the A association columns
    effects: slice  # among the Q random effects
    block: int  # of L
    in_block: slice  # its random effects within that block


class Entries(NamedTuple):
    """The entries of the factor L that are estimated: a triangle of each covariance block."""

    position: IndexArray  # in theta
    block: IndexArray
    row: IndexArray  # within the block
    column: IndexArray


@dataclass(frozen=True)
class Layout:
    """theta holds each marker's longitudinal and shared coefficients, the hazard's coefficients (C, p), the
    associations (C, A), the factor L (blocks, width, width) and the parameters of each marker's family.

    Random effects of different covariance blocks are independent, so L is 0 between them. A correlated model stores
    L as one block. Otherwise each marker has a block of L, which is padded with zeros to the width of the widest.
    L is any square root of D: the optimisers keep it triangular, with a diagonal that is free in sign, so that a
    variance of zero is an inner point.

    A frailty is one more random effect, in a covariance block of its own. Its coefficients are the last association
    column. That of the cause ``frailty`` is fixed at 1, and its position stays 0.
    """

    markers: tuple[MarkerSizes, ...]
    n_hazard: int
    n_causes: int
    correlated: bool
    frailty: int | None

    @staticmethod
    @lru_cache(maxsize=512)
    def of(
        markers: tuple[MarkerSizes, ...], n_hazard: int, n_causes: int, correlated: bool, frailty: int | None
    ) -> Layout:
        """The same object for the same sizes, so that its tables are computed once."""
        return Layout(markers, n_hazard, n_causes, correlated, frailty)

    @property
    def n_frailties(self) -> int:
        return int(self.frailty is not None)

    @cached_property
    def blocks(self) -> tuple[int, int]:
        """The number of blocks of L, and their width."""
        sizes = [marker.random for marker in self.markers] + [1] * self.n_frailties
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
        """The marker of each association column, (A,); OF_THE_HAZARD for the frailty."""
        owners = np.append(np.arange(len(self.markers)), OF_THE_HAZARD)
        return np.repeat(owners, [*(marker.associations for marker in self.markers), self.n_frailties])

    @cached_property
    def n_mean(self) -> int:
        """The number of coefficients and associations."""
        return self.first_alpha + self.n_causes * len(self.association_marker)

    @cached_property
    def size(self) -> int:
        return int(self._family_edges[-1])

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
    def _family_edges(self) -> IndexArray:
        """A family without parameters keeps one position, which stays 0."""
        return np.cumsum([self.n_mean + self.factor.size, *(max(marker.family, 1) for marker in self.markers)])

    @cached_property
    def dispersion(self) -> IndexArray:
        """The position of each family's first parameter, (K,). For a normal marker that is log sigma2."""
        return self._family_edges[:-1]

    @cached_property
    def family(self) -> list[IndexArray]:
        """The positions of the parameters of each marker's family."""
        pairs = zip(self.dispersion.tolist(), self.markers, strict=True)
        return [np.arange(first, first + marker.family) for first, marker in pairs]

    @cached_property
    def of_families(self) -> IndexArray:
        """Those of all markers together."""
        return np.concatenate([self.dispersion[:0], *self.family])

    def among_families(self, k: int) -> slice:
        """Where the parameters of marker k stand in ``of_families``."""
        return slice(*self._among_families[k : k + 2])

    @cached_property
    def _among_families(self) -> list[int]:
        return [0, *accumulate(marker.family for marker in self.markers)]

    @cached_property
    def frailty_effect(self) -> IndexArray:
        """The frailty among the Q random effects, (1,); or (0,) if there is none."""
        width = self.blocks[1]
        return np.full(self.n_frailties, self.n_effects - (1 if self.correlated else width))

    @cached_property
    def frailty_sd(self) -> IndexArray:
        """The position of its diagonal entry of L, (1,) or (0,)."""
        return self.factor.diagonal(axis1=1, axis2=2).ravel()[self.frailty_effect]

    def frailty_coefficients(self, theta: FloatArray) -> FloatArray:
        """Its coefficient in each hazard, (C,)."""
        return theta[self.alpha[:, -1]] + (np.arange(self.n_causes) == self.frailty)

    @cached_property
    def effects(self) -> IndexArray:
        """The random effects among the Q, without the padding: those of the markers, and then the frailty."""
        of_markers = [j for places in self.places for j in range(places.effects.start, places.effects.stop)]
        return np.append(np.array(of_markers, dtype=int), self.frailty_effect)

    @cached_property
    def is_effect(self) -> Mask:
        """Which places of the blocks are not padding, (blocks, width)."""
        return np.isin(np.arange(self.n_effects), self.effects).reshape(self.blocks)

    @cached_property
    def covariance_block(self) -> IndexArray:
        """That of each of the Q random effects. The frailty and the padding have negative numbers."""
        out = np.full(self.n_effects, -2)
        of_markers = [block for marker in self.markers for block in marker.covariance_blocks]
        out[self.effects] = of_markers + [-1] * self.n_frailties
        return out

    def triangle(self, rank: IndexArray) -> Entries:
        """The entries of L that are a lower triangle when each block is sorted by ``rank`` (blocks, width)."""
        label = self.covariance_block.reshape(self.blocks)
        is_free = (label[:, :, None] == label[:, None]) & (rank[:, :, None] >= rank[:, None])
        block, row, column = np.nonzero(self.is_effect[:, :, None] & is_free)
        return Entries(self.factor[block, row, column], block, row, column)

    @cached_property
    def entries(self) -> Entries:
        """The plain lower triangle."""
        return self.triangle(np.arange(self.blocks[1])[None])

    @cached_property
    def variances(self) -> IndexArray:
        """The positions of the variance parameters that are estimated: the entries of L, then the families'."""
        return np.concatenate([self.entries.position, self.of_families])

    def marker_of(self, positions: IndexArray) -> IndexArray:
        """The marker of each coefficient or association, or OF_THE_HAZARD."""
        owners = np.repeat(np.arange(len(self.markers)), np.diff(self.marker_edges))
        parts = owners, np.full(self.hazard.size, OF_THE_HAZARD), np.tile(self.association_marker, self.n_causes)
        return np.concatenate(parts)[positions]

    def part(self, markers: Sequence[int], hazard: bool) -> IndexArray:
        """The positions of the model that has only some markers, with or without the hazard.

        Leaving a marker out needs a model that is not correlated.
        """
        if len(markers) == len(self.markers) and hazard:
            return np.arange(self.size)
        coefficients = [np.arange(self.marker_edges[k], self.marker_edges[k + 1]) for k in markers]
        is_kept = np.isin(self.association_marker, [*markers, OF_THE_HAZARD])
        in_hazard = [self.hazard.ravel(), self.alpha[:, is_kept].ravel()] if hazard else []
        widths = [self.markers[k].random for k in markers]
        if self.correlated:
            blocks, width = [0], sum(widths)
        else:  # a model without any random effect keeps one that nothing loads on; any entry of L will do for it
            blocks, width = [*markers, *[-1] * (self.n_frailties * hazard)] or [0], max(widths, default=1)
        families = [np.arange(*self._family_edges[k : k + 2]) for k in markers]
        return np.concatenate([*coefficients, *in_hazard, self.factor[blocks, :width, :width].ravel(), *families])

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
