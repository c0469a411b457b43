"""The usual range of each numeric column in a fit, and the warning of a new subject's value far outside it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from .._messages import ModelWarning, listing, shown, warn
from .._types import FloatArray, IndexArray
from ..likelihood.ragged import in_blocks
from .table import Block, Range, describe

_USUAL, _RARE = 2.0, 4.5  # semideviations from the mean
_MOST_LEFT_SKEW = 2.0  # the length of the lower tail over that of the upper one
_CELLS_AT_ONCE = 50_000  # so that the temporary arrays stay in the cache


def ranges_of(block: Block) -> Iterator[tuple[str, Range]]:
    """Of each column that has at least two finite values which differ."""
    n_rows = block.values.shape[1]
    for columns in in_blocks(np.arange(len(block.names) if n_rows else 0), 1 + _CELLS_AT_ONCE // max(n_rows, 1)):
        with np.errstate(all="ignore"):
            bounds = _bounds(block.values[columns])
        is_known = np.isfinite(bounds).all(axis=0)
        for j, of_column in zip(columns[is_known].tolist(), bounds.T[is_known].tolist(), strict=True):
            yield block.names[j], Range(*of_column)


def _bounds(values: FloatArray) -> FloatArray:
    """The fields of ``Range``, (4, columns), from the values (columns, rows).

    Let a tail of length a run from the mean to an extreme, and the other have the length b. Values are plausible up
    to 2 a (1 + a / b) from the mean: four tails in a symmetric column, and many more along the long tail of a skewed
    one. A positive quantity that keeps away from 0, as a blood pressure does, ends sooner: at half its minimum, if
    that is also far below the mean. A column of two values ends half their distance beyond them.
    """
    is_finite = np.isfinite(values)
    if not is_finite.all():
        values = np.where(is_finite, values, np.nan)
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    count = is_finite.sum(axis=1)
    mean = values.sum(axis=1, where=is_finite) / count
    below, above = (_semideviation(sign * (values - mean[:, None])) for sign in (-1, 1))
    down, up = mean - least, most - mean

    lowest, highest = mean - 2 * down * (1 + down / up), mean + 2 * up * (1 + up / down)
    towards_zero = np.maximum(lowest, np.minimum(least / 2, mean - _RARE * below))
    lowest = np.where((least > 0) & (down < _MOST_LEFT_SKEW * up), towards_zero, lowest)
    usual = np.maximum(mean - _USUAL * below, least), np.minimum(mean + _USUAL * above, most)

    has_two_values = ((values == least[:, None]) | (values == most[:, None])).sum(axis=1) == count
    half = (most - least) / 2
    bounds = np.where(has_two_values, [least, most, least - half, most + half], [*usual, lowest, highest])
    return _rounded_outwards(bounds, np.where(most > least, (below + above) / 6, np.nan))


def _semideviation(deviations: FloatArray) -> FloatArray:
    """The root mean square of the positive entries of each row."""
    positive = np.fmax(deviations, 0.0)
    return np.sqrt(np.einsum("ij,ij->i", positive, positive) / np.count_nonzero(positive, axis=1))


def _rounded_outwards(bounds: FloatArray, precision: FloatArray) -> FloatArray:
    """To the power of ten below ``precision`` (columns,), so that a file holds no subject's own value."""
    power = np.floor(np.log10(precision))
    step, per_unit = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
    outwards = np.array([-1, 1, -1, 1])[:, None]
    return outwards * np.ceil(outwards * bounds * per_unit / step) * step / per_unit + 0.0


def warn_of_implausible_values(
    blocks: Iterable[tuple[Block, IndexArray]], ids: pd.Index, ranges: Mapping[str, Range]
) -> None:
    """One warning for all columns. Each block comes with the subjects of its rows."""
    findings: dict[str, str] = {}
    for block, subject in blocks:
        names = [name for name in block.names if name in ranges and name not in findings]
        values, bounds = block.only(names).values, np.array([ranges[name] for name in names]).reshape(-1, 4, 1)
        is_far = ((values < bounds[:, 2]) | (values > bounds[:, 3])) & np.isfinite(values)
        for j in np.flatnonzero(is_far.any(axis=1)):
            usual, found = ranges[names[j]], (float(f"{value:.6g}") for value in np.unique(values[j, is_far[j]]))
            findings[names[j]] = (
                f"Column {shown(names[j])} is {listing(found, 3)} for "
                f"{describe(ids, np.unique(subject[is_far[j]]), 'subjects', 3)}, far outside the values of the fit, "
                f"which were usually {usual.lower:g} to {usual.upper:g}."
            )
    if findings:
        first, *others = findings
        also = f" Such values are also in {listing(others)}." if others else ""
        warn(
            f"{findings[first]}{also} The result is an extrapolation. Check the unit, and look for a typing error or "
            "a code for a missing value.",
            ModelWarning,
        )
