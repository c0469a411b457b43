"""Subjects in groups, by columns of the user's tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import shown, warn
from .._types import IndexArray
from ..formulas.wording import refuse_unknown
from ..tables.advice.two_spellings import composed
from ..tables.columns import refuse_repeated_columns
from ..tables.table import Table, describe


class Subgroups(NamedTuple):
    labels: pd.DataFrame  # a row for each group, sorted, and a column for each of ``by``
    members: list[IndexArray]  # the subjects of each group, in the table and in its order


def _by_subject(table: Table, frames: Sequence[pd.DataFrame], id: str | None, name: str) -> pd.Series:
    """A column's value for each subject of the table. Without an id, the subjects are the rows of the first frame."""
    frame = next((frame for frame in frames if name in frame.columns), None)
    if frame is None:
        refuse_unknown(name, [column for frame in frames for column in frame.columns], "by=")
    refuse_repeated_columns(frame, [name])
    subject = table.ids.get_indexer(pd.RangeIndex(len(frame)) if id is None else frame[id])
    rows = np.flatnonzero((subject >= 0) & frame[name].notna().to_numpy())
    values = frame[name].iloc[rows].set_axis(subject[rows])
    if any(composed(value) != value for value in values.unique()):  # as in a fit, two Unicode forms are one level
        values = values.astype(object).map(composed)
    pairs = pd.DataFrame({"subject": subject[rows], "code": pd.factorize(values)[0]})
    distinct = values[~pairs.duplicated().to_numpy()]
    if distinct.index.has_duplicates:
        where = describe(table.ids, np.unique(distinct.index[distinct.index.duplicated()]), "subjects")
        raise ValueError(
            f"by= needs one value for each subject, but {shown(name)} differs within {where}. "
            "Group by a column with the first value: data.groupby(id)[column].transform('first')."
        )
    return distinct


def _names(by: object) -> list[str]:
    if by is None:
        return []
    names = list(by) if isinstance(by, (list, tuple)) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must be the name of a column, or a list of names, not {type(by).__name__}.")
    return list(dict.fromkeys(map(str, names)))


def groups_of(
    table: Table, frames: Sequence[pd.DataFrame], id: str | None, by: str | Sequence[str] | None
) -> Subgroups:
    """The combinations of the columns ``by`` that occur; one group of all if there are none."""
    names = _names(by)
    if not names:
        return Subgroups(pd.DataFrame(index=[0]), [np.arange(len(table.ids))])
    values = pd.concat([_by_subject(table, frames, id, name) for name in names], axis=1, join="inner").sort_index()
    if len(left_out := np.setdiff1d(np.arange(len(table.ids)), values.index)):
        problem = f"by={by!r} is missing for {describe(table.ids, left_out, 'subjects')}"
        if values.empty:
            raise ValueError(f"{problem}, so no group is left.")
        warn(f"{problem}, who are left out.")
    number = values.groupby(names, observed=True, sort=True).ngroup().to_numpy()
    order = np.argsort(number, kind="stable")
    rows = np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
    labels = values.iloc[[group[0] for group in rows]].reset_index(drop=True)
    return Subgroups(labels, [values.index.to_numpy()[group] for group in rows])
