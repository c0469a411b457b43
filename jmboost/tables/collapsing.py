"""Reduce a column to one value per group of rows, such as a subject's."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from .table import SINGLE_PRECISION, Block

_ROUNDING = 1e-14  # relative; a value that was computed anew on each row is still one value
_ROWS_AT_ONCE = 50_000  # so that the temporary arrays stay in the processor's cache


class Collapsed(NamedTuple):
    block: Block  # one value per group; NaN if none of its rows has one
    varies: dict[str, IndexArray]  # for each column with several values in a group, those groups


@dataclass(frozen=True)
class RowGroups:
    of_row: IndexArray  # the group of each row
    count: int

    @cached_property
    def _last_row(self) -> IndexArray:
        """Of each group; -1 for one without rows."""
        rows = np.full(self.count, -1)
        rows[self.of_row] = np.arange(len(self.of_row))
        return rows

    def collapse(self, block: Block) -> Collapsed:
        """One value per group, ignoring missing values."""
        if not len(self.of_row):
            return Collapsed(Block(block.names, np.full((len(block.names), self.count), np.nan)), {})
        collapsed = block.values.take(self._last_row, 1)
        collapsed[:, self._last_row < 0] = np.nan
        # Most columns repeat a group's value on all its rows, and need no second look.
        is_irregular = np.zeros(len(block.names), dtype=bool)
        for first in range(0, len(self.of_row), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            is_irregular |= (block.values[:, rows] != collapsed.take(self.of_row[rows], 1)).any(axis=1)
        varies = {}
        for j in np.flatnonzero(is_irregular):
            is_given = ~np.isnan(block.values[j])
            values, groups = block.values[j][is_given], self.of_row[is_given]
            collapsed[j][groups] = values
            is_unequal = differ(values, collapsed[j][groups])
            if is_unequal.any():
                varies[block.names[j]] = np.flatnonzero(self.any(groups[is_unequal]))
        return Collapsed(Block(block.names, collapsed), varies)

    def any(self, groups: IndexArray) -> Mask:
        """Which of all groups are among ``groups``."""
        return np.bincount(groups, minlength=self.count) > 0

    def has(self, rows: Mask) -> Mask:
        """Which groups have one of some rows. A shorter mask stands for the first rows."""
        return self.any(self.of_row[: len(rows)][rows])


def differ(first: FloatArray, second: FloatArray) -> Mask:
    """Where two vectors differ by more than rounding; not where one is NaN."""
    is_unequal = first != second
    first, second = first[is_unequal], second[is_unequal]
    is_unequal[is_unequal] = np.abs(first - second) >= _ROUNDING * np.minimum(np.abs(first), np.abs(second))
    return is_unequal


def nearest_whole(values: FloatArray) -> FloatArray:
    """The values, with a whole number for each that misses one by rounding, as 0.56 * 100 does, also in float32."""
    whole = np.round(values) + 0.0  # never -0.0
    tolerance = np.minimum(2 * SINGLE_PRECISION * np.maximum(np.abs(whole), 1), 0.01)
    return np.where((whole - tolerance <= values) & (values <= whole + tolerance), whole, values)
