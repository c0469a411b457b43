"""Find the subject of each row of a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, shown, warn
from .._types import IndexArray
from ..formulas.wording import refuse_unknown
from .advice.layouts import refuse_misread_file
from .advice.missing_text import missing_spellings
from .advice.two_spellings import ids_in_two_spellings
from .columns import distinct, refuse_repeated_columns


class Identified(NamedTuple):
    rows: IndexArray  # the positions of the rows that are not wholly empty
    subject: IndexArray  # of each such row, as a position in ``ids``
    ids: pd.Index


def identify(frame: pd.DataFrame, name: str, argument: str) -> Identified:
    """Read the id column ``name`` of the table that was given as ``argument``."""
    if name not in frame.columns:
        if name in frame.index.names:
            raise ValueError(f"{shown(name)} is in the index of {argument}. Use {argument}.reset_index().")
        refuse_misread_file(frame, name)
        refuse_unknown(name, frame.columns, f"id= in {argument}")
    refuse_repeated_columns(frame, [name])
    codes, ids = _codes(frame[name])
    _refuse_missing_ids(frame.iloc[np.flatnonzero(codes < 0)], name, argument)
    rows = np.flatnonzero(codes >= 0)
    if not len(rows):
        raise ValueError(f"{argument} has no rows.")
    found = Identified(rows, codes if len(rows) == len(codes) else codes[rows], ids)
    if not pd.api.types.is_numeric_dtype(ids):
        _warn_of_missing_text(found, argument)
    return found


def identify_by_row(frame: pd.DataFrame) -> Identified:
    """Without an id column, each row is a subject."""
    rows = np.flatnonzero(frame.notna().any(axis=1))
    return Identified(rows, np.arange(len(rows)), pd.Index(rows))


def in_common_ids(first: pd.Index, second: Identified) -> Identified:
    """The subjects of ``survival_data``, among the ids ``first`` of ``data`` followed by those that it lacks."""
    place = first.get_indexer(second.ids)
    is_new = place < 0
    if is_new.all():
        advice = ids_in_two_spellings(first.append(second.ids), "both tables")
        advice = advice or f"It has {listing(second.ids, 3)}, and data has {listing(first, 3)}."
        raise ValueError(
            "No id of survival_data occurs in data: both need the same type and spelling of "
            f"{shown(first.name)}. {advice}"
        )
    place[is_new] = len(first) + np.arange(is_new.sum())
    ids = first.append(second.ids[is_new]) if is_new.any() else first
    return Identified(second.rows, place[second.subject], ids)


def _codes(series: pd.Series) -> tuple[IndexArray, pd.Index]:
    """Each row's position among the sorted ids, -1 where it has none; and those ids."""
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind not in "if" or series.hasnans:
        codes, found = distinct(series)
        return codes, pd.Index(found, name=series.name, tupleize_cols=False)
    # Plain numbers need no Python objects, and no sorting if the rows are in order.
    values = series.to_numpy(dtype=np.int64 if series.dtype.kind == "i" else np.float64)
    if len(values) and (values[1:] >= values[:-1]).all():
        is_first = np.append(True, values[1:] != values[:-1])
        return np.cumsum(is_first) - 1, pd.Index(values[is_first], name=series.name)
    codes, ids = pd.factorize(values, sort=True)
    return codes, pd.Index(ids, name=series.name)


def _refuse_missing_ids(without_id: pd.DataFrame, name: str, argument: str) -> None:
    """Rows without an id must be wholly empty."""
    if not len(without_id):
        return
    cells = without_id.astype(object)
    is_blank = cells.isna() | cells.map(lambda cell: isinstance(cell, str) and not cell.strip())
    filled = cells.index[~is_blank.all(axis=1).to_numpy()]
    if len(filled):
        raise ValueError(
            f"The id column {shown(name)} of {argument} is missing in {len(filled)} rows "
            f"(index {listing(filled)}). Fill in the ids or remove those rows."
        )


def _warn_of_missing_text(found: Identified, argument: str) -> None:
    if spellings := missing_spellings(found.ids.tolist()):
        count = found.ids.isin(spellings)[found.subject].sum()
        warn(
            f"The id column {shown(found.ids.name)} of {argument} holds the text {listing(spellings)} in {count} of "
            "its rows, which is read as the id of one subject. If it means missing, fill in the ids or remove those "
            "rows."
        )
