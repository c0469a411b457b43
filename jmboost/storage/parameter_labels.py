"""A file lists parameters by label, so the order of the parameter vector is free to change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, IndexArray
from ..design.catalogue import Label
from ..design.encoding import Encoding

NOT_LISTED = -1


@dataclass(frozen=True)
class Listing:
    """The m parameters of a file, in its order. Padding and unused learners, always 0, are not among them."""

    labels: list[Label]
    positions: IndexArray  # (m,), in theta
    size: int  # of theta

    @classmethod
    def of(cls, encoding: Encoding) -> Listing:
        positions, labels = zip(*_coefficients(encoding), *_factor(encoding), *_families(encoding), strict=True)
        return cls(list(labels), np.array(positions), encoding.layout.size)

    def in_order(self, labels: Sequence[Sequence[str]]) -> Listing:
        """The same parameters, in the order of a file's labels."""
        wanted = [(part, name) for part, name in labels]
        if sorted(wanted) != sorted(self.labels):
            raise ValueError("its parameters do not match its terms")
        # The sorts are stable, so labels that occur twice keep their order.
        in_file, here = (sorted(range(len(labels)), key=labels.__getitem__) for labels in (wanted, self.labels))
        positions = np.empty_like(self.positions)
        positions[in_file] = self.positions[here]
        return Listing(wanted, positions, self.size)

    def numbers(self, positions: IndexArray) -> IndexArray:
        """Where some positions of theta stand in the list; NOT_LISTED for padding."""
        numbers = np.full(self.size, NOT_LISTED)
        numbers[self.positions] = np.arange(len(self.positions))
        return numbers[positions]

    def as_theta(self, values: FloatArray) -> FloatArray:
        """Listed values (..., m) as parameter vectors (..., size)."""
        if values.shape[-1] != len(self.positions):
            raise ValueError("its estimates do not match their labels")
        theta = np.zeros((*values.shape[:-1], self.size))
        theta[..., self.positions] = values
        return theta


def _coefficients(encoding: Encoding) -> Iterator[tuple[int, Label]]:
    """As in ``params``. But the baseline's are those of the log hazard's columns, which ``params`` transforms."""
    catalogue = encoding.catalogue
    positions = np.flatnonzero(catalogue.learners.is_used_position)
    for position, learner in zip(positions.tolist(), catalogue.learners.owner(positions), strict=True):
        part, column = catalogue.columns[position]
        yield position, (f"log_{part}" if catalogue.kinds[learner] == "baseline" else part, column)


def _factor(encoding: Encoding) -> Iterator[tuple[int, Label]]:
    """Entry (effect, j) of a square root of the covariance. Independent markers each have a root of their own."""
    layout = encoding.layout
    for marker, suffix, places in zip(encoding.markers, encoding.marker_suffixes, layout.places, strict=True):
        effects = marker.effect_names
        width = encoding.n_effects if encoding.correlated else len(effects)
        for effect, row in zip(effects, layout.factor[places.block, places.in_block, :width].tolist(), strict=True):
            yield from ((position, (f"cov_re_root{suffix}", f"{effect}, {j}")) for j, position in enumerate(row, 1))
    yield from ((position, ("frailty", "root_variance")) for position in layout.frailty_sd.tolist())


def _families(encoding: Encoding) -> Iterator[tuple[int, Label]]:
    for marker, suffix, positions in zip(
        encoding.markers, encoding.marker_suffixes, encoding.layout.family, strict=True
    ):
        part = ("dispersion" if marker.family.has_dispersion else "family") + suffix
        yield from zip(positions.tolist(), ((part, name) for name in marker.family.parameter_names), strict=True)
